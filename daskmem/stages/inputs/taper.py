"""A softened copy of the cut, through which spectra are measured. The solve uses the sharp cut.

A sharp edge leaks large-scale power into the damping tail, several times the signal there. Decoupling
removes that on average, but the leak of one sky differs from the average by a tenth, at all l together.
"""

from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product
from daskmem.engine.transforms import alm_recipe, synthesis
from daskmem.io.arrays import StoredArray
from daskmem.kernels.modes import Span
from daskmem.stages.context import Context
from daskmem.stages.inputs.cut import seen_array
from daskmem.stages.job import Job

CUT_ALM = "cut/alm"
_WIDTH = 5.0  # sigma of the smoothing, times lmax or the l at which the sharpest window falls to _DYING
_DYING = 0.1
_POWER = 5  # the smoothed cut is 1/2 at an edge; this power of it is nearly 0, yet never 0 on a narrow patch


def taper_array(context: Context, nside: int) -> StoredArray | None:
    """None on a full sky."""
    taper = context.get(f"cut/taper{nside}")
    return taper["T"] if taper else None


def cut_alm(context: Context) -> list[Product]:
    nside = context.job.input_nsides[-1]
    seen = seen_array(context, nside)
    return [Product(CUT_ALM, alm_recipe, seen.span, nside, context.job.lmax)] if seen else []


def tapers(context: Context) -> list[Product]:
    """cut/taper<nside>: T (pixel), from 0 in the cut to 1 far from it."""
    return [
        Product(f"cut/taper{nside}", _taper, context[CUT_ALM]["T"], softening(context.job), seen, nside)
        for nside in context.job.input_nsides
        if (seen := seen_array(context, nside))
    ]


def _taper(draft: Draft, alm: StoredArray, window: np.ndarray, seen: StoredArray, nside: int) -> Delayed:
    write = partial(write_taper, seen, draft.array("T", draft.plan.map_layout(nside, float)))
    return synthesis(draft, alm.span, len(window) - 1, window, nside, write)


def softening(job: Job) -> np.ndarray:
    """The window (l) with which a mask is smoothed. The sooner the signal dies, the less leak it can bear."""
    last = max(int(np.sum(job.windows.max(axis=1) > _DYING)) - 1, 2)
    return np.exp(-0.5 * (_WIDTH * np.arange(job.lmax + 1) / last) ** 2)


def write_taper(seen: StoredArray, target: StoredArray, pixels: Span, smoothed: np.ndarray) -> None:
    target.put(pixels, seen.span(pixels) * np.clip(smoothed, 1e-6, 1) ** _POWER)
