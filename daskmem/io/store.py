"""The run's Zarr store: a tree of products, each a group that is sealed once its arrays are whole."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

from daskmem.errors import InputError
from daskmem.io.arrays import Layout, StoredArray
from daskmem.io.folder import PARTIAL_SUFFIX, Folder
from daskmem.io.lock import LOCK_NAME

FORMAT_VERSION = 1
STORE_NAME = "run.zarr"
SCRATCH = "scratch"
_METADATA = "zarr.json"
_CLUTTER = {LOCK_NAME, ".DS_Store"}


def group(parent: str, name: str) -> str:
    """The path of the product for a channel or field that the user named."""
    return f"{parent}/{quote(name, safe='')}"


@dataclass(frozen=True)
class Record:
    """A sealed product's attributes. `key` is a digest of all that it was computed from."""

    key: str
    summary: dict[str, Any]
    chunk_files: dict[str, tuple[int, int]]  # for each array, their count and size
    files: dict[str, int]  # the size of each file that it wrote beside the store


@dataclass(frozen=True)
class Store:
    """The store inside the output folder `out`."""

    out: Folder

    @property
    def root(self) -> Folder:
        return self.out / STORE_NAME

    def array(self, product: str, name: str = "T") -> StoredArray:
        return StoredArray(self.root, product, name)

    def is_ours(self) -> bool:
        version = self._attributes("").get("daskmem_format")
        if version is not None and version != FORMAT_VERSION:
            raise InputError(
                f"{self.root.address} has format {version}, and this daskmem reads {FORMAT_VERSION}; "
                f"upgrade it"
            )
        return version is not None

    def refuse_if_foreign(self) -> None:
        """Only an empty folder, or one that holds a store of ours, may be written to."""
        if self.out.fs.isfile(self.out.address):
            raise InputError(f"{self.out.address} is a file; the output must be a folder")
        if self.is_ours():
            return
        # A run killed as it began leaves an empty store.
        inside = [name for name in self.root.names() if not name.endswith(PARTIAL_SUFFIX)]
        if inside or set(self.out.names()) - _CLUTTER - {STORE_NAME}:
            raise InputError(
                f"{self.out.address} is not empty and holds no daskmem run, so it is left alone; "
                "choose a new or empty folder"
            )

    def initialise(self) -> None:
        if not self.is_ours():
            self.describe(None)

    def description(self) -> dict[str, Any] | None:
        """The resolved run, present only while the store holds its finished results."""
        return self._attributes("").get("run")

    def describe(self, run: dict[str, Any] | None) -> None:
        self._write_group("", {"daskmem_format": FORMAT_VERSION, "run": run})

    def record(self, product: str) -> Record | None:
        attributes = self._attributes(product)
        return Record(**attributes) if "key" in attributes else None

    def is_whole(self, product: str, record: Record) -> bool:
        return all(
            self.array(product, name).has_chunks(*n) for name, n in record.chunk_files.items()
        ) and all(self.out.size(name) == size for name, size in record.files.items())

    def begin(self, product: str, layouts: Mapping[str, Layout]) -> None:
        """Replace the product by empty arrays."""
        self.discard(product)
        parent = product.rpartition("/")[0]
        if parent and not self.root.size(f"{parent}/{_METADATA}"):
            self._write_group(parent, {})
        for name, layout in layouts.items():
            self.array(product, name).create(layout)

    def seal(self, product: str, record: Record) -> None:
        self._write_group(product, vars(record))

    def discard(self, product: str) -> None:
        self.root.remove(f"{product}/{_METADATA}")  # first, so that a half-removed product is not sealed
        self.root.remove(product)

    def members(self, parent: str) -> list[str]:
        """The paths of the products directly under `parent`."""
        names = [n for n in self.root.names(parent) if n != _METADATA and not n.endswith(PARTIAL_SUFFIX)]
        return [f"{parent}/{name}" for name in names]

    def _attributes(self, path: str) -> dict[str, Any]:
        try:
            return dict(json.loads(self.root.read(f"{path}/{_METADATA}".lstrip("/")) or "")["attributes"])
        except (ValueError, KeyError, TypeError):
            return {}

    def _write_group(self, path: str, attributes: Mapping[str, Any]) -> None:
        metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        self.root.write(f"{path}/{_METADATA}".lstrip("/"), json.dumps(metadata, indent=1).encode())
