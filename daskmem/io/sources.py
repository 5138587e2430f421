"""An input map, in a file or in memory, that tasks can read a span of."""

from dataclasses import dataclass
from typing import Any

import dask
import numpy as np

from daskmem.errors import InputError
from daskmem.io.healpix_header import MapHeader
from daskmem.io.healpix_reader import dtype_of, float_type, mark_unseen, read_pixels
from daskmem.kernels.modes import Span


@dataclass(frozen=True)
class FileSource:
    """`stamp` is the file's size and times when it was opened. ctime catches a copy that keeps the date."""

    header: MapHeader
    stamp: tuple[int, int, int]

    @classmethod
    def of(cls, header: MapHeader) -> "FileSource":
        status = header.path.stat()
        return cls(header, (status.st_size, status.st_mtime_ns, status.st_ctime_ns))

    def __str__(self) -> str:
        return str(self.header.path)

    @property
    def nside(self) -> int:
        return self.header.nside

    @property
    def dtype(self) -> np.dtype:
        return dtype_of(self.header)

    def require_unchanged(self) -> None:
        if self.of(self.header).stamp[:2] != self.stamp[:2]:
            raise InputError(f"{self} changed while it was being read; run the separation again")

    def for_task(self, pixels: Span) -> "FileSource":
        """What a task needs in order to `read` these pixels."""
        return self

    def read(self, pixels: Span) -> np.ndarray:
        """A new array of these RING pixels, NaN where there is no value."""
        return read_pixels(self.header, pixels)


@dataclass(frozen=True)
class ArraySource:
    """A NumPy or Dask array in RING order; or the part of one that begins at pixel `first`."""

    values: Any
    nside: int
    first: int = 0

    def __str__(self) -> str:
        return "the array"

    @property
    def dtype(self) -> np.dtype:
        return float_type(self.values.dtype)

    def fingerprint(self) -> Any:
        """Nothing short of its pixels tells an array from another, so the scan digests those."""
        return self.nside, self.dtype

    def for_task(self, pixels: Span) -> Any:
        """Only its own part travels with a task."""
        return dask.delayed(ArraySource, pure=False)(self.values[slice(*pixels)], self.nside, pixels[0])

    def read(self, pixels: Span) -> np.ndarray:
        part = self.values[pixels[0] - self.first : pixels[1] - self.first]
        return mark_unseen(np.ma.filled(part.astype(self.dtype), np.nan))


Source = FileSource | ArraySource
