"""A softened copy of the cut, through which spectra are measured. The solve uses the sharp cut.

A sharp edge leaks large-scale power into the damping tail, several times the signal there. Decoupling
removes that on average, but the leak of one sky differs from the average by a tenth, at all l together.
Polarisation needs a smoother one, which pure.py makes.
"""

from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product, Sealed
from daskmem.engine.transforms import alm_recipe, synthesis
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.context import Context
from daskmem.stages.footprint.cut import NoisePattern, noise_patterns, seen_array, sky_fraction
from daskmem.stages.job import Job
from daskmem.stages.spectra.pure_b import smooth_taper, taper_maps

CUT_ALM, TAPER_ALM = "cut/alm", "cut/taper_alm"
_WIDTH = 5.0  # sigma of the smoothing, times lmax or the l at which the sharpest window falls to _DYING
_DYING = 0.1
_POWER = 5  # the smoothed cut is 1/2 at an edge; this power of it is nearly 0, yet never 0 on a narrow patch


def taper_of(context: Context, nside: int) -> Sealed | None:
    """None on a full sky."""
    return context.get(f"cut/taper{nside}")


def cut_alm(context: Context) -> list[Product]:
    nside = context.job.input_nsides[-1]
    seen = seen_array(context, nside)
    return [Product(CUT_ALM, alm_recipe, seen.span, nside, context.job.lmax)] if seen else []


def tapers(context: Context) -> list[Product]:
    """cut/taper<nside>: T (pixel), from 0 in the cut to 1 far from it."""
    job, products = context.job, []
    for nside in job.input_nsides:
        if (seen := seen_array(context, nside)) and job.spin:
            products.append(
                Product(f"cut/taper{nside}", _smooth, context[TAPER_ALM]["T"], job.lmax, seen, nside)
            )
        elif seen:
            products.append(
                Product(f"cut/taper{nside}", _taper, context[CUT_ALM]["T"], softening(job), seen, nside)
            )
    return products


def smooth_taper_alm(context: Context) -> list[Product]:
    """cut/taper_alm of polarisation: T (mode). Its maps are made from this."""
    job = context.job
    if not (job.spin and (seen := seen_array(context, nside := job.input_nsides[-1]))):
        return []
    return [
        Product(TAPER_ALM, _smooth_alm, seen, noise_patterns(context), sky_fraction(context), nside, job.lmax)
    ]


def taper_alm(context: Context) -> list[Product]:
    """cut/taper_alm of intensity, if cross-spectra are measured on a cut sky."""
    job = context.job
    taper = taper_of(context, nside := job.input_nsides[-1])
    is_needed = not job.spin and (job.has_model or job.split.any())
    return [Product(TAPER_ALM, alm_recipe, taper["T"].span, nside, job.lmax)] if taper and is_needed else []


def _smooth_alm(
    draft: Draft, seen: StoredArray, noise: list[NoisePattern], fraction: float, nside: int, lmax: int
) -> Delayed:
    out = draft.array("T", draft.plan.mode_layout(lmax))
    return smooth_taper(draft, seen.span, seen.span, noise, fraction, nside, lmax, out)


def _smooth(draft: Draft, alm: StoredArray, lmax: int, seen: StoredArray, nside: int) -> Delayed:
    return taper_maps(draft, alm, lmax, seen.span, nside)[1]


def _taper(draft: Draft, alm: StoredArray, window: np.ndarray, seen: StoredArray, nside: int) -> Delayed:
    write = partial(write_taper, seen, draft.array("T", draft.plan.map_layout(nside, float)))
    return synthesis(draft, alm.span, len(window) - 1, window, nside, write)


def softening(job: Job) -> np.ndarray:
    """The window (l) with which a mask is smoothed. The sooner the signal dies, the less leak it can bear."""
    last = max(int(np.sum(job.windows.max(axis=1) > _DYING)) - 1, 2)
    return np.exp(-0.5 * (_WIDTH * np.arange(job.lmax + 1) / last) ** 2)


def write_taper(seen: StoredArray, target: StoredArray, pixels: Span, smoothed: np.ndarray) -> None:
    target.put(pixels, seen.span(pixels) * np.clip(smoothed, 1e-6, 1) ** _POWER)
