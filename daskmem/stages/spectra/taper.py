"""The weight under which maps are transformed for their spectra. The separators use the sharp cut.

A sharp edge leaks large-scale power into the damping tail, several times the signal there. Decoupling
removes that on average, but the leak of one sky differs from the average by a tenth, at all l together.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Reader, Writer, analysis, synthesis
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.regrid import at_centres

_WIDTH = 5.0  # sigma of the smoothing, times lmax or the l at which the sharpest window falls to _DYING
_DYING = 0.1
_POWER = 5  # the smoothed cut is 1/2 at an edge; this power of it is nearly 0, yet never 0 on a narrow patch


@dataclass(frozen=True)
class Taper:
    """That of the whole sky, which is 1 everywhere."""

    def at_centres(self, nside: int, pixels: Span) -> np.ndarray:
        """At these pixels of any grid."""
        return np.ones(pixels[1] - pixels[0])

    def derivative_powers(self, read: Callable[[StoredArray], np.ndarray]) -> list[np.ndarray]:
        """The squared size (pixel) of each derivative that `analysis` uses."""
        return []

    def noise_sums(self, nside: int, pixels: Span, variance: np.ndarray) -> np.ndarray:
        """For the taper w and this `variance` v (pixel): the sums of w^2, w^2 v, w^4, w^4 v and w^4 v^2.

        Then those of v under the squares of w's first and second derivatives, if they are used.
        """
        square = self.at_centres(nside, pixels).astype(float) ** 2
        powers, noise = (
            self.derivative_powers(partial(at_centres, nside=nside, pixels=pixels)),
            square * variance,
        )
        edges = [power @ variance for power in powers] or [0, 0]
        return np.array([square.sum(), noise.sum(), square @ square, square @ noise, noise @ noise, *edges])


@dataclass(frozen=True)
class SoftTaper(Taper):
    """It rises from 0 in the cut to 1 far from it. With a `spin` it mixes E and B, and is only for noise."""

    T: StoredArray  # (pixel)
    spin: int = field(default=0, kw_only=True)

    def at_centres(self, nside: int, pixels: Span) -> np.ndarray:
        return at_centres(self.T, nside, pixels)

    def times(self, read: Reader, pixels: Span) -> np.ndarray:
        return read(pixels) * self.T.span(pixels)

    def analysis(
        self, draft: Draft, read: Reader, nside: int, lmax: int, write: Writer, single: bool, **options: Any
    ) -> Delayed:
        """The alm of the map that `read` gives, under this taper. `options` are those of any analysis."""
        return analysis(
            draft, partial(self.times, read), nside, lmax, write, single=single, spin=self.spin, **options
        )


def softening(windows: np.ndarray) -> np.ndarray:
    """The window (l) that smooths a mask. The sooner the channels' (l, channel) die, the wider it is."""
    last = max(int(np.sum(windows.max(axis=1) > _DYING)) - 1, 2)
    return np.exp(-0.5 * (_WIDTH * np.arange(len(windows)) / last) ** 2)


def soft_taper(
    draft: Draft,
    seen: Reader,
    alm: Reader,
    window: np.ndarray,
    nside: int,
    single: bool,
    after: Any = None,
    lmax: int = 0,
) -> tuple[SoftTaper, Delayed]:
    """From a mask and its `alm`, which end at `lmax` or with the `window`. Read it once the task has run."""
    out = draft.array("T", draft.plan.map_layout(nside, np.float32 if single else float))
    write = partial(_write, seen, out)
    return SoftTaper(out), synthesis(draft, alm, lmax or len(window) - 1, window, nside, write, after, single)


def _write(seen: Reader, target: StoredArray, pixels: Span, smoothed: np.ndarray) -> None:
    target.put(pixels, seen(pixels) * np.clip(smoothed, 1e-6, 1) ** _POWER)
