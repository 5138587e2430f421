"""B with no E in it on a cut sky, by the pure estimator of Smith (2006), and the taper that this needs.

Two derivatives of Q and U give a field that holds only B, and depends on nothing outside the cut. Under a
taper they move onto the taper, so it must be smooth, and must vanish with its slope at every edge.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Sealed
from daskmem.engine.streaming import Reader, Writer
from daskmem.engine.tasks import barrier, task
from daskmem.engine.transforms import analysis, synthesis
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span, multipoles
from daskmem.kernels.sphere.spin import lowering, pure_scale
from daskmem.stages.footprint.cut import NoisePattern
from daskmem.stages.regrid import at_centres

DERIVATIVES = {"slope": 1, "bend": 2}  # the taper's, by their spin
_WIDEST = math.radians(5)  # sigma of the fall towards an edge; less on a small patch
_RESOLVED = 8  # the least sigma times lmax. A steeper taper rings into the cut, and lets E through
_AT_HOLES = 6  # sigma of the fall towards a small hole, times lmax
_NEAR_A_HOLE = 0.02  # the taper is zero where this share of the surroundings is in one


def smooth_taper(
    draft: Draft,
    wanted: Reader,
    seen: Reader,
    noise: list[NoisePattern],
    fraction: float,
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

    radius = 2 * math.sqrt(fraction)
    wide = min(max(min(_WIDEST, 0.2 * radius), _RESOLVED / lmax), 0.35 * radius)
    share, shared = smoothed(wanted, wide, after)
    depth, weighed = smoothed(partial(_depth, wanted, noise, nside), wide, after)
    holes, found = smoothed(partial(_covered_holes, share, seen), _AT_HOLES / lmax, shared)
    read = partial(_product, share, depth, holes)
    return analysis(draft, read, nside, lmax, out.put, barrier([weighed, found]))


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


def taper_maps(
    draft: Draft, alm: StoredArray, lmax: int, seen: Reader, nside: int, after: Any = None
) -> tuple[Sealed, Delayed]:
    """T (pixel) and the DERIVATIVES (stokes, pixel), as they will be once the task has written them."""
    arrays = {"T": (values := draft.array("T", draft.plan.map_layout(nside, float)))}
    tasks = [synthesis(draft, alm.span, lmax, np.ones(lmax + 1), nside, partial(_put, seen, values), after)]
    for name, spin in DERIVATIVES.items():
        arrays[name] = draft.array(name, draft.plan.map_layout(nside, np.float32, spin))
        write, window = partial(_put_where_seen, seen, arrays[name]), lowering(lmax, spin)
        tasks.append(
            synthesis(draft, partial(_as_gradient, alm), lmax, window, nside, write, after, spin=spin)
        )
    return Sealed("", {}, arrays), barrier(tasks)


def _as_gradient(alm: StoredArray, modes: Span) -> np.ndarray:
    return alm.span(modes) * [[1], [0]]


def _put(seen: Reader, out: StoredArray, pixels: Span, values: np.ndarray) -> None:
    """It is zero only in the cut."""
    _put_where_seen(seen, out, pixels, np.maximum(values, 1e-9))


def _put_where_seen(seen: Reader, out: StoredArray, pixels: Span, values: np.ndarray) -> None:
    out.put(pixels, seen(pixels) * values)


def derivative_powers(taper: Sealed, read: Callable[[StoredArray], np.ndarray]) -> list[np.ndarray]:
    """The squared size (pixel) of each derivative; none if the taper is a plain one."""
    return [
        np.sum(read(taper[name]) ** 2, axis=0, dtype=float) for name in DERIVATIVES if name in taper.arrays
    ]


def tapered_analysis(
    draft: Draft,
    read: Reader,
    taper: Sealed,
    nside: int,
    lmax: int,
    write: Writer,
    after: Any = None,
    top: int | None = None,
) -> Delayed:
    """Of Q and U under the taper: E as it comes, and B pure. B has values at l < 2, for decoupling."""
    alms = [draft.scratch(draft.plan.mode_layout(lmax, spin=spin)) for spin in range(3)]
    terms = _with_bend, _with_slope, with_taper
    analysed = barrier(
        [
            analysis(draft, partial(term, read, taper), nside, lmax, alm.put, after, spin=spin, top=top)
            for spin, (term, alm) in enumerate(zip(terms, alms, strict=True))
        ]
    )
    added = [
        task(_add_terms, alms, lmax, write, modes, after=analysed) for modes in draft.plan.mode_spans(lmax)
    ]
    return barrier([task(StoredArray.clear, alm, after=added) for alm in alms])


def with_taper(read: Reader, taper: Sealed, pixels: Span) -> np.ndarray:
    return read(pixels) * taper["T"].span(pixels)


def _with_slope(read: Reader, taper: Sealed, pixels: Span) -> np.ndarray:
    (q, u), (x, y) = read(pixels), taper["slope"].span(pixels).astype(float)
    return np.array([q * x + u * y, u * x - q * y])


def _with_bend(read: Reader, taper: Sealed, pixels: Span) -> np.ndarray:
    (q, u), (x, y) = read(pixels), taper["bend"].span(pixels).astype(float)
    return u * x - q * y


def _add_terms(alms: list[StoredArray], lmax: int, write: Writer, modes: Span) -> None:
    ell, alm = multipoles(lmax, modes), alms[2].span(modes)
    edges = alms[0].span(modes) - 2 * lowering(lmax, 1)[ell] * alms[1].span(modes, 1)
    alm[1] += edges / pure_scale(lmax)[ell]
    write(modes, alm)
