"""What in an output folder is daskmem's. All else is the user's, and is never deleted or overwritten."""

import itertools
import re
import warnings
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any

from daskmem.base.errors import InputError, Notice
from daskmem.io.store.folder import Folder
from daskmem.io.store.reading import METADATA, STORE_NAME, Store, group

REPORT_NAME = "report.html"

# What systems, and the launching of a job, leave in a folder that its owner would call empty.
_LEAVINGS = re.compile(
    r"""(?ixs) \..* | .*~ | \#.*\# | thumbs\.db | desktop\.ini | icon\r | __macosx | __pycache__ | @eadir
    | lost\+found | \$recycle\.bin | system\ volume\ information | .*_\$folder\$ | dask-worker-space
    | readme(\..*)? | .*\.(log|out|err|[oe]\d+|toml|sh|sbatch|slurm|pbs)"""
)

# The first release kept no ledger, but wrote only these.
_FIRST_PRODUCTS = {
    "weights": ["T", "sample"],
    "cross_spectra": ["TT", "sample", "taper"],
    "model": ["response", "gain", "noise", "noise_transfer", "prior", "factor"],
    "alpha": [],
    "solution": ["T", "residual", "residual_power"],
    "coupled": ["T"],
    "coupled_even": ["hidden", "gradient", "direction"],
    "coupled_odd": ["hidden", "gradient", "direction"],
    "spectra": ["TT", "sigma"],
    "errors": ["TT", "chi2", "chi2_expected"],
}
_FIRST_PARENTS = {  # the list in the run's description that names the members, and their arrays
    "maps": ("channels", ["T", "inverse_variance"]),
    "rings": ("channels", ["inverse_variance"]),
    "alm": ("channels", ["T"]),
    "tapered_alm": ("channels", ["T"]),
    "residuals": ("channels", ["T"]),
    "fields": ("fields", ["T"]),
    "parameters": ("parameters", ["T"]),
    "cut": (None, ["T", "seen"]),
    "files": (None, []),
}


@dataclass
class Ledger:
    """Entered before anything is written, so that it covers what a killed run leaves."""

    arrays: dict[str, list[str]] = field(default_factory=dict)  # by product
    files: dict[str, list[str]] = field(default_factory=dict)  # beside the store, by product

    ATTRIBUTE = "daskmem_owns"

    @classmethod
    def of(cls, store: Store) -> "Ledger":
        if (found := store.own_attributes().get(cls.ATTRIBUTE)) is not None:
            return cls(found["arrays"], found["files"])
        return cls._of_first_release(store) if store.is_ours() else cls()

    @classmethod
    def _of_first_release(cls, store: Store) -> "Ledger":
        run: dict[str, Any] = store.description() or {}
        products = {path: names for path, names in _FIRST_PRODUCTS.items() if store.root.exists(path)}
        for parent, (listing, names) in _FIRST_PARENTS.items():
            members = [f"{parent}/{name}" for name in store.root.names(parent) if name != METADATA]
            if listing in run:
                members = [group(parent, entry["name"]) for entry in run[listing]]
            for path in members:
                unfinished = not run and store.root.names(path) and not store.metadata(path)
                if store.record(path) or unfinished:
                    products[path] = names
        files = {path: list(record.files) for path in products if (record := store.record(path))}
        return cls(products, {path: names for path, names in files.items() if names})


def refuse_if_foreign(store: Store) -> None:
    """A run begins only in a folder with nobody's work in it, which guards against a mistyped path."""
    out = store.out
    if out.address.startswith(("http://", "https://")):
        raise InputError(f"{out.address} can only be read; the output must be a folder or an object store")
    if out.size("") is not None and out.fs.isfile(out.address) and (out.is_local or out.size("")):
        raise InputError(f"{out.address} is a file; the output must be a folder")
    if store.is_ours() or out.exists(f"{STORE_NAME}.zip"):
        return
    found = [f"{STORE_NAME}/{name}" for name in store.root.names() if not _LEAVINGS.fullmatch(name)]
    found += [
        name
        for name in out.names()
        if not _LEAVINGS.fullmatch(name)
        and (not out.fs.isdir(out.path(name)) or (name != STORE_NAME and out.names(name)))
    ]
    if found:
        raise InputError(
            f"{out.address} is not empty (it has {min(found)!r}) and holds no daskmem run, so it is left "
            "alone; choose a new or empty folder"
        )


def set_aside(folder: Folder, name: str) -> None:
    """Rename something of the user's that has a name which the run needs."""
    path = PurePosixPath(name)
    choices = (str(path.with_stem(f"{path.stem}_kept{number}")) for number in itertools.count(1))
    free = next(choice for choice in choices if not folder.exists(choice))
    folder.move(name, folder, free)
    message = f"{folder.path(name)} is not this run's, which needs the name; it is now {folder.path(free)}"
    warnings.warn(message, Notice, stacklevel=1)


def has_our_report(out: Folder) -> bool:
    return b"<title>daskmem report</title>" in (out.read(REPORT_NAME) or b"")[:2000]
