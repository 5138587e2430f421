"""An input map, in a file or in memory, that tasks can read a span of."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import dask
import numpy as np

from daskmem.base.errors import InputError
from daskmem.io.maps.healpix_header import MapHeader
from daskmem.io.maps.healpix_reader import (
    dtype_of,
    float_type,
    in_ring_order,
    mark_unseen,
    nested_runs,
    read_pixels,
)
from daskmem.io.unpacking import opened
from daskmem.kernels.sphere.modes import Span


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

    @property
    def unit(self) -> str:
        return self.header.unit

    @property
    def frame(self) -> str:
        return self.header.frame

    def checksum_complaint(self) -> str:
        """Empty if the file has no checksum, or the right one."""
        if not self.header.checksums:
            return ""
        with opened(self.header.path) as file:
            return self.header.checksums.complaint(file, self.header.path)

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
    """A NumPy or Dask array; or the part of one in RING order that begins at pixel `first`."""

    values: Any
    nside: int
    first: int = 0
    nested: bool = False
    unit: str = ""
    frame: ClassVar[str] = ""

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
        if not self.nested:
            return dask.delayed(ArraySource, pure=False)(self.values[slice(*pixels)], self.nside, pixels[0])
        runs = nested_runs(self.nside, pixels, max(self.nside // 16, 1))
        parts = [self.values[slice(*run)] for run in runs]
        return dask.delayed(_reordered, pure=False)(self.nside, pixels, runs, parts)

    def read(self, pixels: Span) -> np.ndarray:
        if self.nested or dask.is_dask_collection(self.values):
            return np.asarray(self.for_task(pixels).compute().read(pixels))
        return mark_unseen(_filled(self.values[pixels[0] - self.first : pixels[1] - self.first]))


def _filled(values: np.ndarray) -> np.ndarray:
    return np.ma.filled(values.astype(float_type(values.dtype)), np.nan)


def _reordered(nside: int, pixels: Span, runs: list[Span], parts: list[np.ndarray]) -> ArraySource:
    return ArraySource(in_ring_order(nside, pixels, runs, list(map(_filled, parts))), nside, pixels[0])


@dataclass(frozen=True)
class DrawnMask:
    """A mask that was made here, with a bit for each pixel from `first` on: 1 where it is cut."""

    bits: np.ndarray
    nside: int
    origin: str
    first: int = 0
    unit: ClassVar[str] = ""
    frame: ClassVar[str] = ""
    dtype: ClassVar[np.dtype] = np.dtype(np.float32)

    @classmethod
    def blank(cls, nside: int, origin: str) -> "DrawnMask":
        return cls(np.zeros(-(-12 * nside**2 // 8), np.uint8), nside, origin)

    def __str__(self) -> str:
        return self.origin

    def cut(self, pixels: np.ndarray) -> None:
        np.bitwise_or.at(self.bits, pixels >> 3, (128 >> (pixels & 7)).astype(np.uint8))

    def is_cut(self, pixels: np.ndarray) -> np.ndarray:
        return self.bits[pixels >> 3] & (128 >> (pixels & 7)) > 0

    def for_task(self, pixels: Span) -> "DrawnMask":
        start, stop = (pixels[0] - self.first) // 8, -(-(pixels[1] - self.first) // 8)
        return replace(self, bits=self.bits[start:stop], first=self.first + 8 * start)

    def read(self, pixels: Span) -> np.ndarray:
        part = self.for_task(pixels)
        return 1 - np.unpackbits(part.bits)[pixels[0] - part.first : pixels[1] - part.first].astype(
            self.dtype
        )


@dataclass(frozen=True)
class Stack:
    """Maps of one nside, read as rows: Q and U, or QQ, QU and UU. The IAU's sign of row 1 is undone."""

    members: tuple["Source", ...]
    is_iau: bool = False

    def __str__(self) -> str:
        return " with ".join(dict.fromkeys(map(str, self.members)))

    @property
    def nside(self) -> int:
        return self.members[0].nside

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(member.dtype for member in self.members))

    @property
    def unit(self) -> str:
        return self.members[0].unit

    @property
    def frame(self) -> str:
        return self.members[0].frame

    def for_task(self, pixels: Span) -> Any:
        parts = tuple(member.for_task(pixels) for member in self.members)
        is_lazy = any(map(dask.is_dask_collection, parts))
        return dask.delayed(Stack, pure=False)(parts, self.is_iau) if is_lazy else self

    def read(self, pixels: Span) -> np.ndarray:
        rows = np.array([member.read(pixels) for member in self.members])
        if self.is_iau:
            rows[1] *= -1
        return rows


Source = FileSource | ArraySource | DrawnMask | Stack


def single_maps(sources: Iterable[Source]) -> tuple[Source, ...]:
    return tuple(
        one for source in sources for one in (source.members if isinstance(source, Stack) else [source])
    )
