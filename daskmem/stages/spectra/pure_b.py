"""B with no E in it on a cut sky, by the pure estimator of Smith (2006), and the taper that this needs.

Two derivatives of Q and U give a field that holds only B, and depends on nothing outside the cut. Under a
taper they move onto the taper, so it must be smooth, and must vanish with its slope at every edge.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Reader, Sealed, Writer, analysis, barrier, synthesis, task
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.sphere.modes import Span, multipoles
from daskmem.kernels.sphere.rings import directions
from daskmem.kernels.sphere.spin import lowering, pure_scale
from daskmem.stages.ingest.noise_maps import NoisePattern
from daskmem.stages.regrid import at_centres
from daskmem.stages.spectra.taper import SoftTaper

_WIDEST = math.radians(5)  # sigma of the fall towards an edge; less on a small patch
_RESOLVED = 8  # the least sigma times lmax. A steeper taper rings into the cut, and lets E through
_AT_HOLES = 6  # sigma of the fall towards a small hole, times lmax
_NEAR_A_HOLE = 0.02  # the taper is zero where this share of the surroundings is in one


@dataclass(frozen=True)
class PureTaper(SoftTaper):
    """For Q and U. Its derivatives (stokes, pixel) have spin 1 and spin 2."""

    slope: StoredArray
    bend: StoredArray

    def derivative_powers(self, read: Callable[[StoredArray], np.ndarray]) -> list[np.ndarray]:
        return [np.sum(read(array) ** 2, axis=0, dtype=float) for array in (self.slope, self.bend)]

    def analysis(
        self, draft: Draft, read: Reader, nside: int, lmax: int, write: Writer, single: bool, **options: Any
    ) -> Delayed:
        """E as it comes, and B pure, never in `single` precision. B has values at l < 2, for decoupling."""
        alms = [draft.scratch(draft.plan.mode_layout(lmax, spin=spin)) for spin in range(3)]
        terms = [partial(term, read) for term in (self._with_bend, self._with_slope, self.times)]
        analysed = barrier(
            [analysis(draft, terms[s], nside, lmax, alms[s].put, spin=s, **options) for s in range(3)]
        )
        added = [task(_add_terms, alms, lmax, write, m, after=analysed) for m in draft.plan.mode_spans(lmax)]
        return barrier([task(StoredArray.clear, alm, after=added) for alm in alms])

    def _with_slope(self, read: Reader, pixels: Span) -> np.ndarray:
        (q, u), (x, y) = read(pixels), self.slope.span(pixels).astype(float)
        return np.array([q * x + u * y, u * x - q * y])

    def _with_bend(self, read: Reader, pixels: Span) -> np.ndarray:
        (q, u), (x, y) = read(pixels), self.bend.span(pixels).astype(float)
        return u * x - q * y


def _add_terms(alms: list[StoredArray], lmax: int, write: Writer, modes: Span) -> None:
    ell, alm = multipoles(lmax, modes), alms[2].span(modes)
    edges = alms[0].span(modes) - 2 * lowering(lmax, 1)[ell] * alms[1].span(modes, 1)
    alm[1] += edges / pure_scale(lmax)[ell]
    write(modes, alm)


def stored_taper(product: Sealed) -> SoftTaper:
    arrays = product.arrays
    return (
        PureTaper(arrays["T"], arrays["slope"], arrays["bend"])
        if "slope" in arrays
        else SoftTaper(arrays["T"])
    )


def pure_taper_alm(
    draft: Draft,
    wanted: Reader,
    seen: Reader,
    sky_fraction: float,
    noise: list[NoisePattern],
    nside: int,
    lmax: int,
    out: StoredArray,
    after: Any = None,
) -> Delayed:
    """Write the taper's alm. It falls slowly to the edges of the `wanted` sky, and where `noise` is high.

    That leaves small holes in the `seen` sky covered, so it also falls to those, but quickly.
    """

    def smoothed(read: Reader, sigma: float, after: Any) -> tuple[StoredArray, Delayed]:
        ell = np.arange(min(lmax, int(6 / sigma)) + 1)
        alm = draft.scratch(draft.plan.mode_layout(top := len(ell) - 1))
        pixels = draft.scratch(draft.plan.map_layout(nside, float))
        window = np.exp(-0.5 * ell * (ell + 1) * sigma**2)
        analysed = analysis(draft, read, nside, top, alm.put, after)
        return pixels, synthesis(draft, alm.span, top, window, nside, pixels.put, analysed)

    radius = 2 * math.sqrt(sky_fraction)
    wide = min(max(min(_WIDEST, 0.2 * radius), _RESOLVED / lmax), 0.35 * radius)
    share, shared = smoothed(wanted, wide, after)
    depth, weighed = smoothed(partial(_depth, wanted, noise, nside), wide, after)
    holes, found = smoothed(partial(_covered_holes, share, seen), _AT_HOLES / lmax, shared)
    read = partial(_product, share, depth, holes)
    return smooth_analysis(draft, read, nside, lmax, out, barrier([weighed, found]))


def smooth_analysis(
    draft: Draft, read: Reader, nside: int, lmax: int, out: StoredArray, after: Any = None
) -> Delayed:
    """Write a smooth map's alm, free of the spikes that a sum over HEALPix's pixels leaves at the poles.

    Their derivatives would outweigh the taper's own. So a + b cos(theta), which matches the map at both
    poles, is taken out first and put back exactly.
    """
    poles = draft.scratch(whole(pole=2))
    found = task(_read_poles, read, nside, poles, after=after)
    return analysis(
        draft, partial(_less_poles, read, nside, poles), nside, lmax, partial(_with_poles, poles, out), found
    )


def _read_poles(read: Reader, nside: int, out: StoredArray) -> None:
    north, south = read((0, 4)).mean(), read((12 * nside**2 - 4, 12 * nside**2)).mean()
    out[:] = np.array([north + south, north - south]) / 2


def _less_poles(read: Reader, nside: int, poles: StoredArray, pixels: Span) -> np.ndarray:
    return read(pixels) - np.polyval(poles[:][::-1], directions(nside, pixels)[:, 2])


def _with_poles(poles: StoredArray, out: StoredArray, modes: Span, alm: np.ndarray) -> None:
    if modes[0] == 0:
        alm = np.concatenate([alm[:2] + poles[:] * np.sqrt(4 * np.pi / np.array([1, 3])), alm[2:]])
    out.put(modes, alm)


def _rise(share: np.ndarray) -> np.ndarray:
    """From 0 at a straight edge, where half of the surroundings are wanted."""
    return np.sin(np.pi * np.clip(share - 0.5, 0, 0.5)) ** 4


def _depth(wanted: Reader, noise: list[NoisePattern], nside: int, pixels: Span) -> np.ndarray:
    """The best weight for a sky as strong as the noise of a well observed pixel."""
    weights = (at_centres(own.inverse_variance, nside, pixels) / own.good for own in noise)
    return wanted(pixels) * (sum(2 * w / (1 + w) for w in weights) / len(noise) if noise else 1.0)


def _covered_holes(share: StoredArray, seen: Reader, pixels: Span) -> np.ndarray:
    return _rise(share.span(pixels)) * ~seen(pixels)


def _product(share: StoredArray, depth: StoredArray, holes: StoredArray, pixels: Span) -> np.ndarray:
    clear = np.clip(1 - holes.span(pixels) / _NEAR_A_HOLE, 0, 1)
    return _rise(share.span(pixels)) * depth.span(pixels) * clear**3


def pure_taper(
    draft: Draft, seen: Reader, alm: StoredArray, lmax: int, nside: int, after: Any = None
) -> tuple[PureTaper, Delayed]:
    """From those `alm`. It can be read once the task has run."""
    arrays = [draft.array("T", draft.plan.map_layout(nside, float))]
    write = partial(_put, seen, arrays[0])
    tasks = [synthesis(draft, alm.span, lmax, np.ones(lmax + 1), nside, write, after)]
    for spin, name in enumerate(("slope", "bend"), 1):
        arrays.append(draft.array(name, draft.plan.map_layout(nside, np.float32, spin)))
        read, write = partial(_as_gradient, alm), partial(_put_where_seen, seen, arrays[-1])
        tasks.append(synthesis(draft, read, lmax, lowering(lmax, spin), nside, write, after, spin=spin))
    return PureTaper(*arrays), barrier(tasks)


def _as_gradient(alm: StoredArray, modes: Span) -> np.ndarray:
    return alm.span(modes) * [[1], [0]]


def _put(seen: Reader, out: StoredArray, pixels: Span, values: np.ndarray) -> None:
    """It is zero only in the cut."""
    _put_where_seen(seen, out, pixels, np.maximum(values, 1e-9))


def _put_where_seen(seen: Reader, out: StoredArray, pixels: Span, values: np.ndarray) -> None:
    out.put(pixels, seen(pixels) * values)
