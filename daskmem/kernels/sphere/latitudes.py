"""Do the Legendre sums on fewer latitudes than HEALPix has rings, where they cost less.

For one m, a sky that ends at l = top is a Fourier series F_m(theta) that ends there too. So little more than
`top` evenly spaced latitudes theta_j determine it. A windowed sinc interpolates it to the rings, to single
precision:

    F_m(theta) = sum_j F_m(theta_j) sinc(x) exp(beta (sqrt(1 - (x / r)^2) - 1)),    |x| < r

x is theta - theta_j over the spacing of the latitudes, and sinc(x) = sin(pi x) / (pi x). beta is _SHARPNESS
and r is _REACH. Analysis takes the transpose. ducc0's own `theta_interpol` does this by FFTs, which cost more
than they save. See docs/method.md, "What is left out for speed".
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from ducc0.misc import empty_noncritical

from daskmem.kernels.sphere.modes import spans
from daskmem.kernels.sphere.rings import highest_order, rings_of

_OVERSAMPLING = 1.15
_SHARPNESS = 17.0  # the window falls to exp(-this), which is the error too
_REACH = math.ceil(_SHARPNESS / (math.pi * (1 - 1 / _OVERSAMPLING)))  # of the sinc, in even latitudes
_ROWS = 48  # of one matrix product
_COST = 300  # the products take as long as Legendre sums over so many l
_CACHED = 4  # sets of latitudes


class _Block(NamedTuple):
    rows: slice
    columns: slice
    weights: np.ndarray
    highest_order: float  # that is not zero there


@dataclass(frozen=True)
class Latitudes:
    """The evenly spaced latitudes, and around them the rings so near a pole that their sinc would cross it.

    Arrays are complex64 (..., ring or latitude, m), with m innermost and beginning at `first_order`.
    """

    nside: int
    top: int

    @cached_property
    def theta(self) -> np.ndarray:
        rings = rings_of(self.nside).theta
        return np.concatenate([rings[: self._polar], self._even, rings[-self._polar :]])

    def to_rings(self, values: np.ndarray, first_order: int, out: np.ndarray) -> None:
        """Interpolate `values` from these latitudes to every ring, into `out`."""
        self._multiply(self._ring_blocks, values, first_order, out)

    def from_rings(self, values: np.ndarray, first_order: int) -> np.ndarray:
        """Apply the transpose of `to_rings` to `values` on every ring."""
        out = empty_noncritical((*values.shape[:-2], len(self.theta), values.shape[-1]), values.dtype)
        self._multiply(self._even_blocks, values, first_order, out)
        return out

    @cached_property
    def _even(self) -> np.ndarray:
        count = 2 * math.ceil(_OVERSAMPLING * (self.top + 1) / 2)
        return (np.arange(count) + 0.5) * np.pi / count

    @cached_property
    def _polar(self) -> int:
        return int(np.searchsorted(rings_of(self.nside).theta, _REACH * np.pi / len(self._even)))

    @cached_property
    def _ring_blocks(self) -> list[_Block]:
        return self._blocks(rings_of(self.nside).theta[self._polar : -self._polar], self._even)

    @cached_property
    def _even_blocks(self) -> list[_Block]:
        return self._blocks(self._even, rings_of(self.nside).theta[self._polar : -self._polar])

    def _blocks(self, targets: np.ndarray, sources: np.ndarray) -> list[_Block]:
        step, blocks = np.pi / len(self._even), []
        for start, stop in spans(len(targets), _ROWS):
            own = targets[start:stop]
            near = slice(*np.searchsorted(sources, [own[0] - _REACH * step, own[-1] + _REACH * step]))
            distance = (own[:, None] - sources[near]) / step
            height = np.sqrt(np.maximum(1 - (distance / _REACH) ** 2, 0))
            weights = np.sinc(distance) * np.exp(_SHARPNESS * (height - 1)) * (height > 0)
            highest = highest_order(self.top, np.sin(own).max())
            blocks.append(_Block(slice(start, stop), near, weights.astype(np.float32), highest))
        return blocks

    def _multiply(self, blocks: list[_Block], values: np.ndarray, first_order: int, out: np.ndarray) -> None:
        for pole in slice(self._polar), slice(-self._polar, None):
            out[..., pole, :] = values[..., pole, :]
        source, target = (a[..., self._polar : -self._polar, :].view(np.float32) for a in (values, out))
        for rows, columns, weights, highest in blocks:
            if first_order > highest:
                target[..., rows, :] = 0
            else:
                np.matmul(weights, source[..., columns, :], out=target[..., rows, :])


@lru_cache(maxsize=_CACHED)
def fewer_latitudes(nside: int, top: int) -> Latitudes | None:
    """Return the latitudes for a sky that ends at l = `top`, or None if they would save no time."""
    latitudes = Latitudes(nside, top)
    pays = top > _COST and top * (1 - len(latitudes.theta) / (4 * nside - 1)) > _COST
    return latitudes if pays else None


def cached_bytes(nside: int) -> int:
    """Return the most memory that the cache holds: a band of weights for each ring, in each direction."""
    return _CACHED * 2 * (4 * nside) * (2 * _REACH + _ROWS) * 4
