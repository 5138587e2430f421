"""Zarr arrays that never pass off a missing or damaged chunk as data.

zarr-python writes the metadata, and can read all of it. The chunks (raw little-endian numbers and a
CRC-32C) are moved here, because its one event-loop thread would copy and check those of every worker
thread in turn, and because it reads an absent chunk as zeros.
"""

import itertools
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import google_crc32c
import numpy as np

from daskmem.errors import InputError
from daskmem.io.folder import Folder

_CHECKSUM_BYTES = 4


class DamagedStore(InputError):
    """A file that the store should hold is missing or wrong. `product` is the group that it is in."""

    def __init__(self, message: str, product: str) -> None:
        super().__init__(message)
        self.product = product

    def __reduce__(self) -> Any:
        return type(self), (str(self), self.product)


class Axis(NamedTuple):
    name: str
    length: int
    chunk: int | None = None  # the whole length


@dataclass(frozen=True)
class Layout:
    """An array's type and axes. Nothing is compressed: it saves 8% on noise, and doubles the time."""

    dtype: Any
    axes: tuple[Axis, ...]

    @property
    def chunks(self) -> tuple[int, ...]:
        return tuple(max(min(axis.chunk or axis.length, axis.length), 1) for axis in self.axes)

    @property
    def chunk_files(self) -> tuple[int, int]:
        """How many there are when all are written, and the size of each."""
        count = math.prod(-(-axis.length // size) for axis, size in zip(self.axes, self.chunks, strict=True))
        return count, math.prod(self.chunks) * np.dtype(self.dtype).itemsize + _CHECKSUM_BYTES


class _Metadata(NamedTuple):
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype


def _checksum(chunk: np.ndarray) -> bytes:
    return int(google_crc32c.value(chunk.reshape(-1).view(np.uint8))).to_bytes(_CHECKSUM_BYTES, "little")


@dataclass(frozen=True)
class StoredArray:
    """The address of an array: what tasks are given, in place of data.

    Index it with integers, slices of step 1 and `...` to read, or to write whole chunks.
    """

    store: Folder
    product: str
    name: str

    def __reduce__(self) -> Any:
        return type(self), (self.store, self.product, self.name)

    @cached_property
    def folder(self) -> Folder:
        return self.store / self.product / self.name

    @property
    def shape(self) -> tuple[int, ...]:
        return self._metadata.shape

    @property
    def chunks(self) -> tuple[int, ...]:
        return self._metadata.chunks

    @property
    def dtype(self) -> np.dtype:
        return self._metadata.dtype

    def create(self, layout: Layout) -> None:
        import zarr
        from zarr.codecs import BytesCodec, Crc32cCodec

        described: dict[str, Any] = {}
        zarr.create_array(
            described,
            shape=tuple(axis.length for axis in layout.axes),
            chunks=layout.chunks,
            dtype=layout.dtype,
            dimension_names=[axis.name for axis in layout.axes],
            serializer=BytesCodec(endian="little"),
            compressors=Crc32cCodec(),
            chunk_key_encoding={"name": "default", "separator": "."},
            zarr_format=3,
        )
        self.folder.write("zarr.json", described["zarr.json"].to_bytes())

    def has_chunks(self, count: int, size: int) -> bool:
        """Whether the metadata and every chunk are there at full length. Contents are checked on reading."""
        try:
            _ = self._metadata
        except DamagedStore:
            return False
        return (
            sum(name.startswith("c.") and found == size for name, found in self.folder.sizes().items())
            == count
        )

    def __getitem__(self, selection: Any) -> np.ndarray:
        bounds, shape = self._bounds(selection)
        values = np.empty([stop - start for start, stop in bounds], self.dtype)
        for name, in_chunk, in_values in self._overlaps(bounds):
            part = values[in_values]
            direct = part.shape == self.chunks and part.flags.c_contiguous
            chunk = part if direct else np.empty(self.chunks, self.dtype)
            if self.folder.read_into(name, chunk.reshape(-1).view(np.uint8).data) != _checksum(chunk):
                raise self._damaged(name)
            if not direct:
                part[...] = chunk[in_chunk]
        return values.reshape(shape)

    def __setitem__(self, selection: Any, values: np.ndarray) -> None:
        bounds, _ = self._bounds(selection)
        for (start, stop), size, length in zip(bounds, self.chunks, self.shape, strict=True):
            if start % size or (stop % size and stop != length):
                raise IndexError("only whole chunks are written: tasks that shared one would lose data")
        values = values.reshape([stop - start for start, stop in bounds])
        for name, in_chunk, in_values in self._overlaps(bounds):
            if (part := values[in_values]).shape == self.chunks:
                chunk = np.ascontiguousarray(part, self.dtype)
            else:
                chunk = np.zeros(self.chunks, self.dtype)
                chunk[in_chunk] = part
            with self.folder.writing(name) as file:
                file.write(chunk.reshape(-1).view(np.uint8).data)
                file.write(_checksum(chunk))

    def span(self, span: tuple[int, int], row: int | None = None) -> np.ndarray:
        """Read a span of the last axis, of every row or of one."""
        return self[... if row is None else row, slice(*span)]

    def put(self, span: tuple[int, int], values: np.ndarray, row: int | None = None) -> None:
        self[... if row is None else row, slice(*span)] = values

    def _bounds(self, selection: Any) -> tuple[list[tuple[int, int]], list[int]]:
        """The start and stop on each axis, and the shape that NumPy would give the selection."""
        items = list(selection) if isinstance(selection, tuple) else [selection]
        if items[0] is ...:
            items[:1] = [slice(None)] * (len(self.shape) - len(items) + 1)
        items += [slice(None)] * (len(self.shape) - len(items))
        slices = [item if isinstance(item, slice) else slice(item, item + 1) for item in items]
        bounds = [part.indices(length)[:2] for part, length in zip(slices, self.shape, strict=True)]
        return bounds, [b - a for (a, b), item in zip(bounds, items, strict=True) if isinstance(item, slice)]

    def _overlaps(self, bounds: list[tuple[int, int]]) -> Iterator[tuple[str, Any, Any]]:
        """Each chunk that the bounds touch: its file, and the overlap as an index into it and into them."""

        def along(axis: int) -> Iterator[tuple[str, slice, slice]]:
            (start, stop), size = bounds[axis], self.chunks[axis]
            for edge in range(start - start % size, stop, size):
                low, high = max(start, edge), min(stop, edge + size)
                yield str(edge // size), slice(low - edge, high - edge), slice(low - start, high - start)

        for overlap in itertools.product(*map(along, range(len(bounds)))):
            numbers, in_chunk, in_values = zip(*overlap, strict=True)
            yield ".".join(["c", *numbers]), in_chunk, in_values

    @cached_property
    def _metadata(self) -> _Metadata:
        try:
            found = json.loads(self.folder.read("zarr.json") or "")
            chunks = found["chunk_grid"]["configuration"]["chunk_shape"]
            return _Metadata(
                tuple(found["shape"]), tuple(chunks), np.dtype(found["data_type"]).newbyteorder("<")
            )
        except (ValueError, KeyError, TypeError):
            raise self._damaged("zarr.json") from None

    def _damaged(self, file: str) -> DamagedStore:
        return DamagedStore(
            f"{self.folder.path(file)} is missing or damaged; delete it if it is there, "
            "and run the separation again to recompute it",
            self.product,
        )
