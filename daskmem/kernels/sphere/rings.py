"""The rings of a HEALPix map in RING order."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import ducc0
import numpy as np

from daskmem.kernels.jit import kernel
from daskmem.kernels.sphere.modes import Span

_LONG_SPAN = 2**16  # pixels: fewer are not worth a compiled kernel


def nside_of(pixels: int) -> int | None:
    """The nside of a map of that many pixels, if there is one."""
    nside = math.isqrt(pixels // 12)
    return nside if nside > 0 and 12 * nside**2 == pixels else None


def pixel_area(nside: int) -> float:
    """Return Omega = 4 pi / (12 nside^2), in steradians."""
    return np.pi / (3 * nside**2)


def highest_multipole(nside: int, lmax: int) -> int:
    """Return the highest l that is taken from a map of this nside."""
    return min(lmax, 3 * nside - 1)


def highest_order(lmax: int, sine: Any) -> Any:
    """Return the last m that counts at sin(theta) = `sine`, for spin 0 or 2.

    Y_lm dies off fast beyond m = l sin(theta), so this is that value at lmax plus a margin.
    """
    return lmax * sine + max(102, lmax / 50)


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


@dataclass(frozen=True)
class Caps:
    """The rings that are shorter than the belt's, as a map of their own: the north's, then the south's."""

    nside: int

    @property
    def belt(self) -> Span:
        """The rings between them."""
        return self.nside - 1, 3 * self.nside

    @property
    def rings(self) -> np.ndarray:
        return np.r_[: self.belt[0], self.belt[1] : 4 * self.nside - 1]

    @property
    def pixels(self) -> int:
        """The number of pixels in both caps."""
        return 4 * self.nside * (self.nside - 1)

    def place_of(self, rings: Span) -> slice | None:
        """Return where the pixels of rings in one cap lie in this map, or None for rings of the belt."""
        if self.belt[0] <= rings[0] < self.belt[1]:
            return None
        skipped = 12 * self.nside**2 - self.pixels if rings[0] >= self.belt[1] else 0
        return slice(*(pixel - skipped for pixel in rings_of(self.nside).pixels_of(rings)))


def directions(nside: int, pixels: Span | np.ndarray) -> np.ndarray:
    """Unit vectors (pixel, 3) to the centres of a span of pixels, or of those with these numbers."""
    return ducc0.healpix.Healpix_Base(nside, "RING").pix2vec(numbers_of(pixels))


def containing_pixels(nside: int, pixels: Span | np.ndarray, other_nside: int) -> np.ndarray:
    """For each of these pixels, the pixel at `other_nside` in which its centre lies."""
    other = ducc0.healpix.Healpix_Base(other_nside, "RING")
    if nside % other_nside:
        return other.vec2pix(directions(nside, pixels))
    if isinstance(pixels, tuple) and pixels[1] - pixels[0] >= _LONG_SPAN:
        rings, found = rings_of(nside), np.empty(pixels[1] - pixels[0], np.int64)
        _parents(rings.start, np.cos(rings.theta), rings.phi0, pixels[0], other_nside, found)
        return found
    if nside & (nside - 1):
        return other.vec2pix(directions(nside, pixels))
    nested = ducc0.healpix.Healpix_Base(nside, "RING").ring2nest(numbers_of(pixels))
    return other.nest2ring(nested // (nside // other_nside) ** 2)


@kernel
def _parents(
    start: np.ndarray, z: np.ndarray, phi0: np.ndarray, first: int, nside: int, out: np.ndarray
) -> None:
    """HEALPix's pixel of a direction (Gorski et al. 2005). By rings it is far faster than ducc0's."""
    for ring in range(len(z)):
        step, shift = 4 / (start[ring + 1] - start[ring]), phi0[ring] / (np.pi / 2)
        is_belt, height, width = abs(z[ring]) <= 2 / 3, 0.75 * z[ring], np.sqrt(3 * (1 - abs(z[ring])))
        for pixel in range(max(start[ring], first), min(start[ring + 1], first + len(out))):
            turn = shift + (pixel - start[ring]) * step  # the longitude, in right angles
            if is_belt:
                rising, falling = int(nside * (0.5 + turn - height)), int(nside * (0.5 + turn + height))
                row = nside + rising - falling
                column = (rising + falling - nside + 1 + row % 2) // 2
                column -= 4 * nside * (column >= 4 * nside)
                out[pixel - first] = 2 * nside * (nside - 1) + 4 * nside * row + column
            else:
                part = turn - int(turn)
                rising, falling = int(nside * width * part), int(nside * width * (1 - part))
                row = rising + falling + 1
                before = 2 * row * (row - 1) if z[ring] > 0 else 12 * nside**2 - 2 * row * (row + 1)
                out[pixel - first] = before + int(turn) * row + rising


def numbers_of(members: Span | np.ndarray) -> np.ndarray:
    return np.arange(*members) if isinstance(members, tuple) else members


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
