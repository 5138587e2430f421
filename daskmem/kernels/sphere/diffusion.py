"""Fill the holes in a map smoothly, by an approximate solution of Laplace's equation.

Holes are NaN. The map is averaged down to nside 1. Then, on ever finer grids, the holes start from the values
of the coarser grid and go through SWEEPS damped Jacobi iterations:

    x <- (1 - _DAMPING) x + _DAMPING mean(x of the four pixels that share an edge with it)

The work goes a span of RING pixels at a time, and the result does not depend on where the spans were cut. See
docs/local.md, "Cuts".
"""

from dataclasses import dataclass

import ducc0
import numpy as np

from daskmem.kernels.jit import kernel
from daskmem.kernels.sphere.modes import Span, spans
from daskmem.kernels.sphere.rings import rings_of

SWEEPS = 24  # on each grid. What one sweep changes spreads by one ring
_DAMPING = 0.8  # undamped, a chequerboard would only flip its sign


def grids(nside: int) -> list[int]:
    """Return the nside of each grid, from `nside` down to 1."""
    return [nside, *grids(-(-nside // 2))] if nside > 1 else [1]


def with_margin(nside: int, pixels: Span) -> Span:
    """The pixels on which the filling of these depends."""
    rings = rings_of(nside)
    first, stop = rings.covering(pixels)
    return rings.pixels_of((max(first - SWEEPS, 0), min(stop + SWEEPS, len(rings))))


def beside(is_marked: np.ndarray, nside: int, wide: Span, pixels: Span) -> np.ndarray:
    """Return which `pixels` are or touch one that `is_marked` (pixel) in the `wide` span about them."""
    own = np.arange(*pixels)
    around = ducc0.healpix.Healpix_Base(nside, "RING").neighbors(own)
    return (
        is_marked[np.where(around < 0, own[:, None], around) - wide[0]].any(axis=1) | is_marked[own - wide[0]]
    )


@dataclass(frozen=True)
class Holes:
    """Where the holes of a span are, and their four neighbours (hole, 4), as indices into that span."""

    index: np.ndarray
    neighbours: np.ndarray

    @classmethod
    def of(cls, is_hole: np.ndarray, nside: int, pixels: Span) -> "Holes":
        index, grid = np.flatnonzero(is_hole), ducc0.healpix.Healpix_Base(nside, "RING")
        neighbours = np.empty((len(index), 4), np.int32)
        for start, stop in spans(len(index), 2**16):
            own = index[start:stop]
            found = grid.neighbors(own + pixels[0])[:, ::2] - pixels[0]
            neighbours[start:stop] = np.where((found >= 0) & (found < len(is_hole)), found, own[:, None])
        return cls(index, neighbours)

    def relax(self, values: np.ndarray) -> None:
        """Smooth a first guess in the holes of `values` (pixel), in place and in double precision."""
        _relax(values, self.index, self.neighbours, np.empty(len(self.index)))


@kernel
def _relax(values: np.ndarray, index: np.ndarray, neighbours: np.ndarray, work: np.ndarray) -> None:
    for _ in range(SWEEPS):
        for i in range(len(index)):
            around = values[neighbours[i, 0]] + values[neighbours[i, 1]]
            around += values[neighbours[i, 2]] + values[neighbours[i, 3]]
            work[i] = (1 - _DAMPING) * values[index[i]] + _DAMPING / 4 * around
        for i in range(len(index)):
            values[index[i]] = work[i]
