"""The rings of a HEALPix map in RING order."""

import math
from dataclasses import dataclass
from functools import lru_cache

import ducc0
import numpy as np

from daskmem.kernels.modes import Span


def nside_of(pixels: int) -> int | None:
    """The nside of a map of that many pixels, if there is one."""
    nside = math.isqrt(pixels // 12)
    return nside if nside > 0 and 12 * nside**2 == pixels else None


def pixel_area(nside: int) -> float:
    """In steradians."""
    return np.pi / (3 * nside**2)


def highest_multipole(nside: int, lmax: int) -> int:
    """That is taken from a map."""
    return min(lmax, 3 * nside - 1)


@dataclass(frozen=True)
class Rings:
    """Each array has one entry a ring, north to south; `start` has one more, the pixel count."""

    nside: int
    theta: np.ndarray
    phi0: np.ndarray
    size: np.ndarray
    start: np.ndarray

    def __len__(self) -> int:
        return len(self.theta)

    def covering(self, pixels: Span) -> Span:
        """The rings that hold these pixels."""
        first, last = np.searchsorted(self.start, [pixels[0], pixels[1] - 1], side="right")
        return int(first) - 1, int(last)

    def pixels_of(self, rings: Span) -> Span:
        return int(self.start[rings[0]]), int(self.start[rings[1]])

    def sums(self, values: np.ndarray, first_pixel: int = 0) -> np.ndarray:
        """Add consecutive pixels (..., pixel) ring by ring, in double precision, to (..., every ring)."""
        first, stop = self.covering((first_pixel, first_pixel + values.shape[-1]))
        edges = np.maximum(self.start[first:stop] - first_pixel, 0)
        sums = np.zeros((*values.shape[:-1], len(self)))
        sums[..., first:stop] = np.add.reduceat(values.astype(float, copy=False), edges, axis=-1)
        return sums


@lru_cache(maxsize=16)
def rings_of(nside: int) -> Rings:
    info = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    size = info["nphi"].astype(np.int64)
    return Rings(nside, info["theta"], info["phi0"], size, np.concatenate([[0], np.cumsum(size)]))


def directions(nside: int, pixels: Span | np.ndarray) -> np.ndarray:
    """Unit vectors (pixel, 3) to the centres of a span of pixels, or of those with these numbers."""
    return ducc0.healpix.Healpix_Base(nside, "RING").pix2vec(_numbers(pixels))


def containing_pixels(nside: int, pixels: Span | np.ndarray, other_nside: int) -> np.ndarray:
    """For each of these pixels, the pixel at `other_nside` in which its centre lies."""
    other = ducc0.healpix.Healpix_Base(other_nside, "RING")
    if nside % other_nside or nside & (nside - 1):
        return other.vec2pix(directions(nside, pixels))
    nested = ducc0.healpix.Healpix_Base(nside, "RING").ring2nest(_numbers(pixels))
    return other.nest2ring(nested // (nside // other_nside) ** 2)


def _numbers(pixels: Span | np.ndarray) -> np.ndarray:
    return np.arange(*pixels) if isinstance(pixels, tuple) else pixels


def overlapping_pixels(nside: int, pixels: Span, other_nside: int) -> Span:
    """A span at `other_nside` that holds every pixel which overlaps these."""
    if other_nside == nside:
        return pixels
    rings, other = rings_of(nside), rings_of(other_nside)
    first, stop = rings.covering(pixels)
    # A pixel reaches from the ring above its own to the ring below.
    edges = np.concatenate([[0.0], rings.theta, [np.pi]])
    north, south = np.searchsorted(other.theta, [edges[first], edges[stop + 1]])
    return other.pixels_of((max(int(north) - 1, 0), min(int(south) + 1, len(other))))
