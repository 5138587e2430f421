"""Zarr arrays that never pass off a missing or damaged chunk as data."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec
from zarr.storage import FsspecStore, LocalStore, WrapperStore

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


class _Strict(WrapperStore):
    """Zarr reads an absent chunk as zeros, so absence has to be caught below it."""

    async def get(self, key: str, *args: Any, **kwargs: Any) -> Any:
        content = await super().get(key, *args, **kwargs)
        if content is None and key.startswith("c."):
            raise FileNotFoundError(key)
        return content


@dataclass(frozen=True)
class StoredArray:
    """The address of an array: what tasks are given, in place of data. Index it to read or write."""

    store: Folder
    product: str
    name: str

    @property
    def folder(self) -> Folder:
        return self.store / self.product / self.name

    def __reduce__(self) -> Any:
        return type(self), (self.store, self.product, self.name)

    def create(self, layout: Layout) -> None:
        zarr.create_array(
            self._zarr_store(),
            shape=tuple(axis.length for axis in layout.axes),
            chunks=layout.chunks,
            dtype=layout.dtype,
            dimension_names=[axis.name for axis in layout.axes],
            compressors=Crc32cCodec(),
            chunk_key_encoding={"name": "default", "separator": "."},
            overwrite=True,
        )

    def has_chunks(self, count: int, size: int) -> bool:
        """Whether the metadata and every chunk are there at full length. Contents are checked on reading."""
        sizes = self.folder.sizes()
        try:
            _ = self._reader
        except DamagedStore:
            return False
        return sum(name.startswith("c.") and found == size for name, found in sizes.items()) == count

    @property
    def shape(self) -> tuple[int, ...]:
        return self._reader.shape

    @property
    def chunks(self) -> tuple[int, ...]:
        return self._reader.chunks

    @property
    def dtype(self) -> np.dtype:
        return self._reader.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, selection: Any) -> np.ndarray:
        try:
            return self._reader[selection]
        except DamagedStore:
            raise
        except (FileNotFoundError, ValueError, IndexError):
            for index in np.ndindex(*self._reader.cdata_shape):
                try:
                    self._reader.blocks[index]
                except (FileNotFoundError, ValueError, IndexError):
                    raise self._damaged(".".join(["c", *map(str, index)])) from None
            raise

    def __setitem__(self, selection: Any, values: np.ndarray) -> None:
        """`selection` must be whole chunks: two tasks that share one would lose data silently."""
        self._writer[selection] = values

    def span(self, span: tuple[int, int], row: int | None = None) -> np.ndarray:
        """Read a span of the last axis, of every row or of one."""
        return self[... if row is None else row, slice(*span)]

    def put(self, span: tuple[int, int], values: np.ndarray, row: int | None = None) -> None:
        self[... if row is None else row, slice(*span)] = values

    @cached_property
    def _reader(self) -> Any:
        return self._open(_Strict(self._zarr_store()))

    @cached_property
    def _writer(self) -> Any:
        return self._open(self._zarr_store()).with_config({"write_empty_chunks": True})

    def _zarr_store(self) -> Any:
        if self.store.is_local:
            return LocalStore(self.folder.address)
        return FsspecStore.from_url(self.folder.address, storage_options={"use_listings_cache": False})

    def _open(self, store: Any) -> Any:
        try:
            return zarr.Array.open(store)
        except (FileNotFoundError, ValueError, KeyError):
            raise self._damaged("zarr.json") from None

    def _damaged(self, file: str) -> DamagedStore:
        return DamagedStore(
            f"{self.folder.path(file)} is missing or damaged; delete it if it is there, "
            "and run the separation again to recompute it",
            self.product,
        )
