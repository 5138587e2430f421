"""An input map, in a file or in memory, that tasks can read a span of."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import dask
import ducc0
import numpy as np

from daskmem.base.errors import InputError
from daskmem.io.maps.frames import rotation
from daskmem.io.maps.healpix_header import MapHeader
from daskmem.io.maps.healpix_reader import (
    dtype_of,
    float_type,
    in_ring_order,
    mark_unseen,
    nested_runs,
    read_pixels,
)
from daskmem.io.maps.sampling import gathered, read_rows, sampled_at_pixels, sampled_towards
from daskmem.io.unpacking import opened
from daskmem.kernels.sphere.car import CarGrid
from daskmem.kernels.sphere.modes import Span, spans
from daskmem.kernels.sphere.rings import directions
from daskmem.kernels.sphere.rotation import polarisation_turn

_ROTATED_AT_ONCE = 2**20  # pixels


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
        return (sampled_at_pixels if self.header.grid else read_pixels)(self.header, pixels)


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
        return self.stacked([member.read(pixels) for member in self.members])

    def stacked(self, values: list[np.ndarray]) -> np.ndarray:
        """From like values of each member."""
        rows = np.array(values)
        if self.is_iau:
            rows[1] *= -1
        return rows


@dataclass(frozen=True)
class Rotated:
    """A map of `own_frame`, read in another `frame` by taking the nearest pixel.

    A Stack holds Q and U if it `is_sky`, and else their covariance, which is read as QQ, QU and UU.
    """

    source: "Source"
    own_frame: str
    frame: str
    is_sky: bool = False

    def __str__(self) -> str:
        return str(self.source)

    @property
    def nside(self) -> int:
        return self.source.nside

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    @property
    def unit(self) -> str:
        return self.source.unit

    @property
    def matrix(self) -> np.ndarray:
        return rotation(self.own_frame, self.frame)

    def for_task(self, pixels: Span) -> Any:
        """The pixels lie all over its own grid."""
        whole = self.source.for_task((0, 12 * self.nside**2))
        if dask.is_dask_collection(whole):
            return dask.delayed(Rotated, pure=False)(whole, self.own_frame, self.frame, self.is_sky)
        return self

    def read(self, pixels: Span) -> np.ndarray:
        parts = spans(pixels[1] - pixels[0], _ROTATED_AT_ONCE)
        return np.concatenate([self._read((pixels[0] + a, pixels[0] + b)) for a, b in parts], axis=-1)

    def _read(self, pixels: Span) -> np.ndarray:
        here, matrix = directions(self.nside, pixels), self.matrix
        there = (matrix.T @ here.T).T  # so that each coordinate is contiguous
        if not isinstance(self.source, Stack):
            return _towards(self.source, there)
        rows = self.source.stacked([_towards(member, there) for member in self.source.members])
        turn = polarisation_turn(here, matrix)
        if self.is_sky:
            both = (rows[0] + 1j * rows[1]) * turn
            return np.array([both.real, both.imag], rows.dtype)
        mean, uneven = (
            (rows[0] + rows[-1]) / 2,
            (rows[0] - rows[-1]) / 2 + (1j * rows[1] if len(rows) > 2 else 0),
        )
        uneven = uneven * turn**2
        return np.array([mean + uneven.real, uneven.imag, mean - uneven.real], rows.dtype)


def _towards(source: "Source", vectors: np.ndarray) -> np.ndarray:
    if isinstance(source, FileSource):
        return sampled_towards(source.header, vectors)
    grid = ducc0.healpix.Healpix_Base(source.nside, "RING")
    return gathered(source.read, grid.npix(), grid.vec2pix(vectors), 2**16)


Source = FileSource | ArraySource | DrawnMask | Stack | Rotated


def unrotated(source: Source) -> Source:
    return source.source if isinstance(source, Rotated) else source


def single_maps(sources: Iterable[Source]) -> tuple[Source, ...]:
    """As they were given."""
    return tuple(
        one
        for source in map(unrotated, sources)
        for one in (source.members if isinstance(source, Stack) else [source])
    )


def frame_of(source: Source) -> str:
    """That in which it was given, or empty if that is the run's."""
    return source.own_frame if isinstance(source, Rotated) else ""


def grid_of(source: Source) -> CarGrid | None:
    first = single_maps([source])[0]
    return first.header.grid if isinstance(first, FileSource) else None


def rows_of(source: Source, rows: Span) -> np.ndarray:
    """(..., row, column) of a source that has a CAR grid."""
    if isinstance(source := unrotated(source), Stack):
        return source.stacked([rows_of(member, rows) for member in source.members])
    assert isinstance(source, FileSource)
    return read_rows(source.header, rows)
