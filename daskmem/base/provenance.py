"""Which code this is. Keys, compiled kernels and workers are told apart by it, not by a version number."""

import hashlib
import sys
from collections.abc import Iterator
from functools import cache
from importlib import resources
from typing import Any

from daskmem.base.errors import InputError


class WrongCode(InputError):
    """A process does not hold the code that it was taken to hold."""


def _sources(folder: Any, prefix: str = "") -> Iterator[tuple[str, bytes]]:
    for entry in folder.iterdir():
        stem = entry.name.removesuffix(".py")
        if stem.isidentifier() and stem != "__pycache__":  # and so no editor's or system's leavings
            if stem != entry.name:
                yield prefix + entry.name, hashlib.sha256(entry.read_bytes()).digest()
            elif entry.is_dir():
                yield from _sources(entry, f"{prefix}{stem}/")


def _on_disk(folder: str = "") -> dict[str, bytes]:
    return dict(_sources(resources.files("daskmem") / folder, folder))


_AT_IMPORT = _on_disk()
_modules_when_checked = 0


@cache
def code_digest(folder: str = "") -> str:
    """Of the package's source, or of one folder's, when this process imported it."""
    return hashlib.sha256(repr(sorted(_at_import(folder).items())).encode()).hexdigest()[:24]


def _at_import(folder: str) -> dict[str, bytes]:
    return {name: digest for name, digest in _AT_IMPORT.items() if name.startswith(folder)}


def is_as_imported(folder: str = "") -> bool:
    """If not, the modules that were imported since may be of other code than those before them."""
    try:
        return _on_disk(folder) == _at_import(folder)
    except OSError:
        return False


def require_code(digest: str, thorough: bool = False) -> None:
    """Raise unless this process holds that code. The disk is read only if something new was imported."""
    global _modules_when_checked
    if digest != code_digest():
        raise WrongCode("a worker has another daskmem than the client; install the same one everywhere")
    if thorough or _modules_when_checked != len(sys.modules):
        count = len(sys.modules)
        if not is_as_imported():
            raise WrongCode("daskmem was changed on disk after this process imported it; restart the process")
        _modules_when_checked = count
