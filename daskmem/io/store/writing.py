"""Changing the store. Only the process that holds the folder's lock does, and never a task.

Tasks write to a draft, a folder in `scratch` whose name no other run or attempt has. It is moved into
place here, once it is whole. So whatever a dead run's tasks still write, no run ever reads it.
"""

import json
import re
import uuid
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from daskmem.io.store.arrays import remove_chunks
from daskmem.io.store.folder import PARTIAL, Folder
from daskmem.io.store.layout import Layout
from daskmem.io.store.lock import Lease, locked
from daskmem.io.store.ownership import Ledger, set_aside
from daskmem.io.store.reading import FORMAT_VERSION, METADATA, OWN_GROUP, Record, Store

_SCRATCH = "scratch"
_DRAFT_NAME = re.compile(r"[0-9a-f]{32}")


def staged_name(file: str) -> str:
    """Of a file that will stand beside the store, while it is in a draft."""
    return "file " + file.replace("/", " ")


def _parents_of(product: str) -> list[str]:
    return [product[:end] for end, letter in enumerate(product) if letter == "/"]


class StoreWriter:
    def __init__(self, store: Store, lease: Lease) -> None:
        self.store, self.lease, self._ledger = store, lease, Ledger.of(store)
        self._description = store.description()
        self._saved_ledger = repr(self._ledger)
        self._drafts: set[str] = set()
        self._parents: set[str] = set()  # whose metadata are known to be in order

    def describe(self, run: dict[str, Any] | None) -> None:
        """Record the finished run, or with None that the store no longer holds one."""
        self._description = run
        for path in ("", OWN_GROUP):
            ours = {"daskmem_format": FORMAT_VERSION, "run": run, Ledger.ATTRIBUTE: vars(self._ledger)}
            self._write_group(path, ours)
        self._saved_ledger = repr(self._ledger)

    def new_draft(self) -> Folder:
        """Only an address: nothing is created."""
        self._drafts.add(name := uuid.uuid4().hex)
        return self.store.root / _SCRATCH / name

    def vacate(self, product: str) -> None:
        """Unseal a product and free its chunks, before it is made again."""
        if self._description is not None:
            self.describe(None)
        if product in self._ledger.arrays:
            self._write_group(product, {}, without=Record.ATTRIBUTES)
            for name in self._ledger.arrays[product]:
                self.lease.confirm()
                remove_chunks(self.store.root / product / name)

    def reserve(self, wanted: Mapping[str, tuple[Collection[str], Collection[str]]]) -> None:
        """Enter products, with their arrays and files, in the ledger. What is in their way is renamed.

        It is saved only when the first is published: that can wait long for the disk, and tasks need not.
        """
        root, ledger = self.store.root, self._ledger
        for product, (arrays, files) in wanted.items():
            for path in () if product in ledger.arrays else (*_parents_of(product), product):
                if self.store.metadata(path).get("node_type") == "array":
                    self._set_aside(root, path)
            for folder, names, owned in (
                (root / product, arrays, ledger.arrays.get(product, [])),
                (self.store.out, files, ledger.files.get(product, [])),
            ):
                for name in names:
                    if name not in owned and folder.exists(name):
                        self._set_aside(folder, name)
            ledger.arrays[product] = sorted({*ledger.arrays.get(product, []), *arrays})
            if files:
                ledger.files[product] = sorted({*ledger.files.get(product, []), *files})

    def publish(self, product: str, draft: Folder, layouts: Mapping[str, Layout], record: Record) -> None:
        """Move a whole draft into its vacated and reserved place, and seal it."""
        root = self.store.root
        if repr(self._ledger) != self._saved_ledger:
            self.describe(self._description)
        for parent in _parents_of(product):
            if parent not in self._parents:
                self._write_group(parent, {})
                self._parents.add(parent)
        for name in set(self._ledger.arrays[product]) - set(layouts):
            self._remove_array(product, name)
        for name in record.files:
            self.lease.confirm()
            draft.move(staged_name(name), self.store.out, name)
        if is_moved := root.is_local and not root.exists(product) and set(draft.names()) == set(layouts):
            self.lease.confirm()
            draft.move("", root, product)  # as a whole, because removing a folder can wait long for the disk
        for name, layout in layouts.items():
            self.lease.confirm()
            attributes = self.store.attributes(f"{product}/{name}")
            if not is_moved:
                draft.move(name, root, f"{product}/{name}")
            self._write_metadata(f"{product}/{name}", {**layout.metadata(), "attributes": attributes})
        self.lease.confirm(thorough=True)
        self._write_group(product, record.attributes())
        self._remove_draft(draft.address.rpartition("/")[2])

    def keep_only(self, products: Collection[str]) -> None:
        """Remove all our other products and their files, which would pass for this run's."""
        outdated = [product for product in self._ledger.arrays if product not in products]
        for product in outdated:
            record = self.store.record(product)
            for name in self._ledger.files.pop(product, []):
                if record is None or self.store.has_file(record, name):  # else it was edited
                    self.remove_file(name)
            self.vacate(product)
            for name in self._ledger.arrays[product]:
                self._remove_array(product, name)
            self._remove_if_empty_group(product)
            del self._ledger.arrays[product]
            for parent in _parents_of(product):
                self._write_group(parent, {})
        if outdated:
            self.describe(self._description)

    def remove_file(self, name: str) -> None:
        self.lease.confirm()
        self.store.out.remove_files([name])

    def remove_leftovers(self) -> None:
        """The drafts and half-written files of earlier runs."""
        self.lease.confirm()
        self._drafts.update(filter(_DRAFT_NAME.fullmatch, self.store.root.names(_SCRATCH)))
        self.remove_drafts()
        self._remove_if_empty_group(_SCRATCH)
        if self.store.out.is_local:
            folders = {name.rpartition("/")[0] for names in self._ledger.files.values() for name in names}
            groups = {
                "",
                *self._ledger.arrays,
                *(p for path in self._ledger.arrays for p in _parents_of(path)),
            }
            for folder in (
                *(self.store.out / n for n in {"", *folders}),
                *(self.store.root / n for n in groups),
            ):
                folder.remove_files(list(filter(PARTIAL.fullmatch, folder.names())))

    def remove_drafts(self) -> None:
        """This run's own, which needs no lock."""
        for name in list(self._drafts):
            self._remove_draft(name)
        self.store.root.remove_if_empty(_SCRATCH)

    def _remove_draft(self, name: str) -> None:
        with suppress(OSError):  # a task may still be writing there; the next run tries again
            self.store.root.remove(f"{_SCRATCH}/{name}")
            self._drafts.discard(name)

    def _remove_if_empty_group(self, path: str) -> None:
        metadata = self.store.metadata(path)
        is_bare = metadata.get("node_type") == "group" and not metadata.get("attributes")
        if is_bare and self.store.root.names(path) == [METADATA]:
            self.store.root.remove(path)

    def _remove_array(self, product: str, name: str) -> None:
        self.lease.confirm()
        remove_chunks(folder := self.store.root / product / name)
        folder.remove_files([METADATA])
        folder.remove_if_empty()
        self._ledger.arrays[product] = [other for other in self._ledger.arrays[product] if other != name]

    def _set_aside(self, folder: Folder, name: str) -> None:
        self.lease.confirm()
        set_aside(folder, name)

    def _write_group(self, path: str, ours: Mapping[str, Any], without: Collection[str] = ()) -> None:
        """Users' attributes stay. Consolidated metadata go, as they would be out of date."""
        kept = {name: value for name, value in self.store.attributes(path).items() if name not in without}
        self._write_metadata(path, {"zarr_format": 3, "node_type": "group", "attributes": {**kept, **ours}})

    def _write_metadata(self, path: str, metadata: Mapping[str, Any]) -> None:
        self.lease.confirm()
        (self.store.root / path).write(METADATA, json.dumps(metadata).encode())


@contextmanager
def writing_to(store: Store) -> Iterator[StoreWriter]:
    """Lock the output folder, and make it ours if it is new."""
    with locked(store.out) as lease:
        writer = StoreWriter(store, lease)
        if not store.attributes(OWN_GROUP):
            writer.describe(store.description())
        writer.remove_leftovers()
        try:
            yield writer
        finally:
            with suppress(Exception):  # the store may be what failed
                writer.remove_drafts()
