"""The shape and chunks of a stored array, and the Zarr metadata that say so."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

CHECKSUM_BYTES = 4
_CHUNK_KEYS = {"name": "default", "configuration": {"separator": "."}}

Bounds = list[tuple[int, int]]  # start and stop on each axis


class Grid(NamedTuple):
    """All that is needed to find a number in the chunk files."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str

    @classmethod
    def of(cls, shape: Any, chunks: Any, dtype: Any) -> "Grid":
        return cls(tuple(shape), tuple(chunks), np.dtype(dtype).newbyteorder("<").str)

    @classmethod
    def if_ours(cls, metadata: dict[str, Any]) -> "Grid | None":
        """From an array's zarr.json, unless it is encoded in another way than daskmem writes."""
        try:
            codecs = metadata["codecs"]
            if (
                [codec["name"] for codec in codecs] == ["bytes", "crc32c"]
                and codecs[0].get("configuration", {}).get("endian") != "big"
                and metadata["chunk_key_encoding"] == _CHUNK_KEYS
            ):
                chunks = metadata["chunk_grid"]["configuration"]["chunk_shape"]
                return cls.of(metadata["shape"], chunks, metadata["data_type"])
        except (KeyError, TypeError, AttributeError):
            pass
        return None

    @property
    def chunk_files(self) -> tuple[int, int]:
        """How many there are when all are written, and the size of each."""
        count = math.prod(-(-length // size) for length, size in zip(self.shape, self.chunks, strict=True))
        return count, math.prod(self.chunks) * np.dtype(self.dtype).itemsize + CHECKSUM_BYTES

    def overlaps(self, bounds: Bounds | None = None) -> Iterator[tuple[str, Any, Any]]:
        """Each chunk that the bounds touch: its file, and the overlap as an index into it and into them."""
        bounds = bounds or [(0, length) for length in self.shape]

        def along(axis: int) -> Iterator[tuple[str, slice, slice]]:
            (start, stop), size = bounds[axis], self.chunks[axis]
            for edge in range(start - start % size, stop, size):
                low, high = max(start, edge), min(stop, edge + size)
                yield str(edge // size), slice(low - edge, high - edge), slice(low - start, high - start)

        for overlap in itertools.product(*map(along, range(len(bounds)))):
            numbers, in_chunk, in_values = zip(*overlap, strict=True)
            yield ".".join(["c", *numbers]), in_chunk, in_values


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
    def grid(self) -> Grid:
        chunks = [max(min(axis.chunk or axis.length, axis.length), 1) for axis in self.axes]
        return Grid.of([axis.length for axis in self.axes], chunks, self.dtype)

    def metadata(self) -> dict[str, Any]:
        """The content of zarr.json. A test holds it to zarr-python's, which a run then need not import."""
        dtype = np.dtype(self.dtype)
        order = {"configuration": {"endian": "little"}} if dtype.itemsize > 1 else {}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.grid.shape),
            "dimension_names": [axis.name for axis in self.axes],
            "data_type": dtype.name,
            "fill_value": [0.0, 0.0] if dtype.kind == "c" else dtype.type(0).item(),
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(self.grid.chunks)}},
            "chunk_key_encoding": _CHUNK_KEYS,
            "codecs": [{"name": "bytes", **order}, {"name": "crc32c"}],
            "storage_transformers": [],
            "attributes": {},
        }


def whole(dtype: Any = float, **lengths: int) -> Layout:
    """A small array in one chunk, with these axes."""
    return Layout(dtype, tuple(Axis(name, length) for name, length in lengths.items()))
