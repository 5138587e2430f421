"""A softened copy of the cut, through which spectra are measured. The solve uses the sharp cut.

A sharp edge leaks large-scale power into the damping tail, several times the signal there. Decoupling
removes that on average, but the leak of one sky differs from the average by a tenth, at all l together.
"""

from functools import partial

import numpy as np

from daskmem.engine.graph import Context, Product, digest
from daskmem.engine.transforms import alm_product, synthesis
from daskmem.io.arrays import StoredArray
from daskmem.kernels.modes import Span
from daskmem.stages.inputs.cut import cut_key, seen_array

_CUT_ALM = "cut/alm"
_WIDTH = 5.0  # sigma of the smoothing, times lmax
_POWER = 5  # the smoothed cut is 1/2 at an edge; this power of it is nearly 0, yet never 0 on a narrow patch


def taper_array(context: Context, nside: int) -> StoredArray | None:
    """None on a full sky."""
    path = f"cut/taper{nside}"
    return context.store.array(path) if path in context.records else None


def cut_alm(context: Context) -> list[Product]:
    nside = context.job.input_nsides[-1]
    seen = seen_array(context, nside)
    return [alm_product(context, _CUT_ALM, cut_key(context), seen.span, nside)] if seen else []


def tapers(context: Context) -> list[Product]:
    """cut/taper<nside>: T (pixel), from 0 in the cut to 1 far from it."""
    job, products = context.job, []
    window = np.exp(-0.5 * (_WIDTH * np.arange(job.lmax + 1) / job.lmax) ** 2)
    for nside in job.input_nsides:
        if seen := seen_array(context, nside):
            target = context.store.array(f"cut/taper{nside}")
            write = partial(_write, seen, target)
            build = partial(synthesis, context, context.store.array(_CUT_ALM).span, window, nside, write)
            key = digest(context.key(_CUT_ALM), nside)
            products.append(Product(target.product, key, {"T": context.map_layout(nside, float)}, build))
    return products


def _write(seen: StoredArray, target: StoredArray, pixels: Span, smoothed: np.ndarray) -> None:
    target.put(pixels, seen.span(pixels) * np.clip(smoothed, 1e-6, 1) ** _POWER)
