"""Zarr arrays that never pass off a missing or damaged chunk as data.

The chunks (raw little-endian numbers and a CRC-32C) are moved here, because a run is faster so than with
any Zarr library (docs/performance.md), and most read an absent chunk as zeros. All can read the result.
Only an array that a user has encoded anew is read by zarr-python.
"""

import hashlib
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from fastcrc.crc32 import iscsi as crc32c

from daskmem.base.errors import InputError
from daskmem.io.store.folder import PARTIAL, Folder
from daskmem.io.store.layout import CHECKSUM_BYTES, Bounds, Grid

_CHUNK_NAME = re.compile(r"(c|\d+)(\.\d+)*")  # a file or a folder, in any of Zarr's encodings
_NEARLY_ALL = 0.9  # of a chunk: the rest is read to a buffer of its own, which is slower


class DamagedStore(InputError):
    """A file that the store should hold is missing or wrong. `product` is the sealed group that it is in."""

    def __init__(self, message: str, product: str | None) -> None:
        super().__init__(message)
        self.product = product

    def __reduce__(self) -> Any:
        return type(self), (str(self), self.product)

    @classmethod
    def at(cls, path: str, product: str | None) -> "DamagedStore":
        if product is None:
            return cls(f"{path} went missing during the run; does every worker see that folder?", None)
        return cls(
            f"{path} is missing or damaged; delete it if it is there, "
            "and run the separation again to recompute it",
            product,
        )


@dataclass(frozen=True)
class StoredArray:
    """The address of an array: what tasks are given, in place of data.

    Index it with integers, slices of step 1 and `...` to read, or to write whole chunks. Once it belongs
    to a sealed `product`, whose `key` then stands for its content, it can only be read.
    """

    folder: Folder
    grid: Grid
    product: str | None = None
    key: str | None = None
    reencoded: bool = False
    fixed: tuple[int, ...] = ()  # indices on the first axes, which are then hidden

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape[len(self.fixed) :]

    def at(self, index: int) -> "StoredArray":
        """One entry of the first axis, as an array of its own."""
        return replace(self, fixed=(*self.fixed, index))

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.grid.dtype)

    def fingerprint(self) -> Any:
        if self.key is None:
            raise TypeError(f"{self.folder.address} is not sealed, so nothing stands for its content")
        return self.key, self.folder.address.rpartition("/")[2], self.fixed

    def __getitem__(self, selection: Any) -> np.ndarray:
        bounds, shape = self._bounds(selection)
        if self.reencoded:
            return self._read_by_zarr(tuple(slice(*pair) for pair in bounds)).reshape(shape)
        values = np.empty([stop - start for start, stop in bounds], self.dtype)
        for name, in_chunk, in_values in self.grid.overlaps(bounds):
            part = values[in_values]
            target = part if self._begins_chunk(part, in_chunk) else np.empty(self.grid.chunks, self.dtype)
            rest = self.folder.read_into(name, target.reshape(-1).view(np.uint8).data) or b""
            padding, stored = rest[:-CHECKSUM_BYTES], rest[-CHECKSUM_BYTES:]
            if target.nbytes + len(rest) != self.grid.chunk_files[1] or stored != _checksum(target, padding):
                raise DamagedStore.at(self.folder.path(name), self.product)
            if target is not part:
                part[...] = target[in_chunk]
        return values.reshape(shape)

    def __setitem__(self, selection: Any, values: np.ndarray) -> None:
        if self.product is not None:
            raise TypeError(f"{self.folder.address} is sealed")
        bounds, _ = self._bounds(selection)
        for (start, stop), size, length in zip(bounds, self.grid.chunks, self.grid.shape, strict=True):
            if start % size or (stop % size and stop != length):
                raise IndexError("only whole chunks are written: tasks that shared one would lose data")
        values = values.reshape([stop - start for start, stop in bounds])
        for name, in_chunk, in_values in self.grid.overlaps(bounds):
            part = values[in_values]
            is_direct = part.dtype == self.dtype and self._begins_chunk(part, in_chunk)
            chunk = part if is_direct else self._padded(part, in_chunk)
            padding = bytes(self.grid.chunk_files[1] - CHECKSUM_BYTES - chunk.nbytes)
            try:
                # A task that has outlived its run finds no folder, and must not make one.
                with self.folder.writing(name, create=False) as file:
                    file.write(chunk.reshape(-1).view(np.uint8).data)
                    file.write(padding + _checksum(chunk, padding))
            except FileNotFoundError:
                raise DamagedStore.at(self.folder.address, None) from None

    def span(self, span: tuple[int, int], row: int | None = None) -> np.ndarray:
        """Read a span of the last axis, of every row or of one. Rows are on the axis before it."""
        return self[(..., slice(*span)) if row is None else (..., row, slice(*span))]

    def put(self, span: tuple[int, int], values: np.ndarray, row: int | None = None) -> None:
        self[(..., slice(*span)) if row is None else (..., row, slice(*span))] = values

    def rows(self) -> list[Callable[[tuple[int, int]], np.ndarray]]:
        """For each row, a function that reads a span of it."""
        return [partial(self.span, row=row) for row in range(self.shape[-2])]

    def clear(self) -> None:
        remove_chunks(self.folder)

    def checksum(self) -> str:
        """A digest of the chunks' own checksums. Raises unless all are there at full length.

        A re-encoded array is read whole and cut up as `grid` says, so equal numbers give the same digest.
        """
        chunks = list(self.grid.overlaps())
        if self.reencoded:
            return _digest(_checksum(self._padded(self._read_by_zarr(at), part)) for _, part, at in chunks)
        size, sizes = self.grid.chunk_files[1], self.folder.sizes()

        def tail(name: str) -> bytes:
            if sizes.get(name) != size or not (found := self.folder.read(name, size - CHECKSUM_BYTES)):
                raise DamagedStore.at(self.folder.path(name), self.product)
            return found

        return _digest(self.folder.each(tail, [name for name, _, _ in chunks]))

    def _begins_chunk(self, part: np.ndarray, in_chunk: Any) -> bool:
        """Whether its bytes are the first of the chunk's, or nearly all, so that no copy is needed."""
        chunks = self.grid.chunks
        is_start = part.shape[:-1] == chunks[:-1] and not in_chunk[-1].start and part.flags.c_contiguous
        return is_start and (part.shape == chunks or part.size == part.shape[-1] > _NEARLY_ALL * chunks[-1])

    def _padded(self, part: np.ndarray, in_chunk: Any) -> np.ndarray:
        if part.shape == self.grid.chunks:
            return np.ascontiguousarray(part, self.dtype)
        chunk = np.zeros(self.grid.chunks, self.dtype)
        chunk[in_chunk] = part
        return chunk

    def _read_by_zarr(self, selection: tuple[slice, ...]) -> np.ndarray:
        try:
            array = open_by_zarr(self.folder)
            if array.shape != self.grid.shape:
                raise ValueError
            return np.asarray(array[selection], self.dtype)
        except (ValueError, RuntimeError, KeyError, TypeError, FileNotFoundError):  # as its codecs may raise
            raise DamagedStore.at(self.folder.address, self.product) from None

    def _bounds(self, selection: Any) -> tuple[Bounds, list[int]]:
        """The start and stop on each axis, and the shape that NumPy would give the selection."""
        items = list(selection) if isinstance(selection, tuple) else [selection]
        if items[0] is ...:
            items[:1] = [slice(None)] * (len(self.shape) - len(items) + 1)
        items = [*self.fixed, *items, *[slice(None)] * (len(self.shape) - len(items))]
        slices = [item if isinstance(item, slice) else slice(item, item + 1) for item in items]
        bounds = [part.indices(length)[:2] for part, length in zip(slices, self.grid.shape, strict=True)]
        return bounds, [b - a for (a, b), item in zip(bounds, items, strict=True) if isinstance(item, slice)]


def open_by_zarr(folder: Folder) -> Any:
    import zarr

    if folder.archive:
        return zarr.open_array(zarr.storage.ZipStore(folder.archive), path=folder.fs_path(), mode="r")
    if folder.is_local:
        return zarr.open_array(zarr.storage.LocalStore(folder.address, read_only=True), mode="r")
    return zarr.open_array(folder.address, mode="r", storage_options={"use_listings_cache": False})


def remove_chunks(folder: Folder) -> None:
    """Of the array in `folder`. Its metadata, and whatever else lies there, stay."""
    names = [name for name in folder.names() if _CHUNK_NAME.fullmatch(name) or PARTIAL.fullmatch(name)]
    folder.remove_files([name for name in names if "." in name])
    for name in names:
        if "." not in name:
            folder.remove(name)


def _checksum(chunk: np.ndarray, padding: bytes = b"") -> bytes:
    return crc32c(padding, crc32c(chunk.reshape(-1).view(np.uint8).data)).to_bytes(CHECKSUM_BYTES, "little")


def _digest(checksums: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(checksums)).hexdigest()[:24]
