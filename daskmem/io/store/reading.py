"""Reading the run's Zarr store: a tree of products, each a group that is sealed once its arrays are whole."""

import json
import os
import re
import zipfile
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from fastcrc.crc32 import iscsi as crc32c

from daskmem.base.errors import InputError
from daskmem.io.store.arrays import DamagedStore, StoredArray, open_by_zarr
from daskmem.io.store.folder import Folder
from daskmem.io.store.layout import Grid

FORMAT_VERSION = 1
STORE_NAME = "run.zarr"
METADATA = "zarr.json"
# Holds the root's attributes again: xarray wipes those, and a zarr.Group left open writes old ones back.
OWN_GROUP = "daskmem"


def group(parent: str, name: str) -> str:
    """The path of the product for a channel or field that the user named."""
    return f"{parent}/{quote(name, safe='')}"


def prefix_of(spin: int, part: str = "") -> str:
    """Where in the store the products of intensity or of polarisation are, or those of one part."""
    return "" if not spin else f"polarisation/{part}/" if part else "polarisation/"


def kind_of(path: str) -> str:
    """The first name in a product's path, after any such prefix."""
    return re.sub("^polarisation/([EB]/)?", "", path).partition("/")[0]


class Written(NamedTuple):
    """An array as it was sealed."""

    grid: Grid
    checksum: str


@dataclass(frozen=True)
class Record:
    """A sealed product's attributes. `key` is a digest of all that it was computed from."""

    key: str
    summary: dict[str, Any]
    arrays: dict[str, Written]  # the first release did not record these
    files: dict[str, int]  # the size of each file that it wrote beside the store

    ATTRIBUTES = ("key", "summary", "chunk_files", "written", "files")

    @classmethod
    def parse(cls, attributes: dict[str, Any]) -> "Record | None":
        try:
            written = attributes.get("written", {})
            arrays = {name: Written(Grid.of(*grid), checksum) for name, (grid, checksum) in written.items()}
            return cls(attributes["key"], dict(attributes["summary"]), arrays, dict(attributes["files"]))
        except (KeyError, ValueError, TypeError, AttributeError):
            return None

    def attributes(self) -> dict[str, Any]:
        chunk_files = {name: written.grid.chunk_files for name, written in self.arrays.items()}
        values = self.key, self.summary, chunk_files, self.arrays, self.files
        return dict(zip(self.ATTRIBUTES, values, strict=True))


@dataclass(frozen=True)
class Store:
    """The store at `root`, whose files are written to the output folder `out`."""

    out: Folder
    root: Folder

    @classmethod
    def inside(cls, out: Folder) -> "Store":
        return cls(out, out / STORE_NAME)

    @classmethod
    def find(cls, where: str | os.PathLike[str]) -> "Store":
        """To read: in an output folder, or itself under any name, or either of them zipped."""
        folder = Folder.at(where)
        parent, _, name = os.fspath(where).rstrip("/").rpartition("/")
        beside = Folder.at(parent or ".") if name == STORE_NAME else folder  # where its files go
        for store in (cls.inside(folder), cls(beside, folder)):
            if store.is_ours():
                return store
        for archive in (folder.address, folder.path(f"{STORE_NAME}.zip")) if folder.is_local else ():
            if zipped := cls._zipped(archive):
                return zipped
        raise InputError(f"{folder.address} holds no daskmem run; give the folder that `separate` wrote")

    @classmethod
    def _zipped(cls, archive: str) -> "Store | None":
        if not (Path(archive).is_file() and zipfile.is_zipfile(archive)):
            return None
        with zipfile.ZipFile(archive) as file:
            groups = {name.rpartition("/")[0] for name in file.namelist() if Path(name).name == METADATA}
        top = Folder(archive, archive)
        roots = [top / name for name in sorted(groups) if not name or name.rpartition("/")[0] not in groups]
        stores = [store for root in roots if (store := cls(top, root)).is_ours()]
        if len(stores) > 1:
            raise InputError(f"{archive} holds {len(stores)} runs; unpack it, and open one of them")
        return stores[0] if stores else None

    def is_ours(self) -> bool:
        version = self.attributes("").get("daskmem_format") or self.own_attributes().get("daskmem_format")
        if version is not None and version != FORMAT_VERSION:
            raise InputError(
                f"{self.root.address} has format {version}, and this daskmem reads {FORMAT_VERSION}; "
                f"upgrade it"
            )
        return version is not None

    def description(self) -> dict[str, Any] | None:
        """The resolved run, present only while the store holds its finished results."""
        return self.own_attributes().get("run")

    def own_attributes(self) -> dict[str, Any]:
        found = self.attributes(OWN_GROUP)
        return found if "daskmem_format" in found else self.attributes("")

    def record(self, product: str) -> Record | None:
        return Record.parse(self.attributes(product))

    def array(self, product: str, name: str = "T") -> StoredArray:
        """To read, however a user has encoded it since. Damage in our own encoding shows on reading."""
        folder, record = self.root / product / name, self.record(product)
        written = record.arrays.get(name) if record else None
        grid = Grid.if_ours(self.metadata(f"{product}/{name}"))
        if grid and (written is None or written.grid == grid):
            return StoredArray(folder, grid, product)
        if written:
            return self.verified(product, name, written)
        try:
            found = open_by_zarr(folder)
        except (ValueError, KeyError, TypeError, FileNotFoundError):
            raise DamagedStore.at(folder.path(METADATA), product) from None
        return StoredArray(folder, Grid.of(found.shape, found.chunks, found.dtype), product, reencoded=True)

    def read(self, product: str, name: str, selection: Any) -> Any:
        try:
            return self.array(product, name)[selection]
        except DamagedStore as damage:
            # zarr-python leaves out chunks of zeros when it copies an array.
            if (record := self.record(product)) and name in record.arrays:
                with suppress(DamagedStore):
                    return self.verified(product, name, record.arrays[name])[selection]
            raise damage

    def verified(self, product: str, name: str, written: Written) -> StoredArray:
        """Raises unless the array holds what was sealed, in those chunks or in others."""
        array = StoredArray(self.root / product / name, written.grid, product)
        is_ours = Grid.if_ours(self.metadata(f"{product}/{name}")) == written.grid
        for candidate in [array] * is_ours + [replace(array, reencoded=True)]:
            with suppress(DamagedStore):
                if candidate.checksum() == written.checksum:
                    return candidate
        raise DamagedStore(
            f"{array.folder.address} is missing or damaged, or no longer holds the numbers that the run "
            "wrote; run the separation again to recompute it",
            product,
        )

    def is_whole(self, product: str) -> bool:
        """Whether it is sealed, with all its chunks and files."""
        if (record := self.record(product)) is None:
            return False
        try:
            for name, written in record.arrays.items():
                self.verified(product, name, written)
        except DamagedStore:
            return False
        return all(self.has_file(record, name) for name in record.files)

    def has_file(self, record: Record, name: str) -> bool:
        """Whether a file beside the store is as that product wrote it."""
        if self.out.size(name) != record.files.get(name):
            return False
        if "crc32c" not in record.summary:  # as in the first release
            return True
        checksum = 0
        with self.out.fs.open(self.out.fs_path(name), "rb") as file:
            while block := file.read(2**22):
                checksum = crc32c(block, checksum)
        return bool(checksum == record.summary["crc32c"])

    def metadata(self, path: str) -> dict[str, Any]:
        """Of a group or an array; empty if there are none that can be read."""
        try:
            return dict(json.loads((self.root / path).read(METADATA) or ""))
        except (ValueError, TypeError):
            return {}

    def attributes(self, path: str) -> dict[str, Any]:
        found = self.metadata(path).get("attributes")
        return found if isinstance(found, dict) else {}
