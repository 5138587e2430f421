"""The noise's pattern on the sky, for channels that state none."""

import ducc0
import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product
from daskmem.engine.tasks import barrier, task, total
from daskmem.io.arrays import StoredArray
from daskmem.io.store import group
from daskmem.kernels.modes import Span
from daskmem.kernels.noise import smoothed_variance, step_power
from daskmem.kernels.rings import directions
from daskmem.stages.context import Context

_FINEST = 128


def split_variance(context: Context) -> list[Product]:
    """split_variance/<channel>: inverse_variance (pixel)."""
    return [
        Product(group("split_variance", c.name), _variance, maps["half_difference"], c.nside)
        for c, maps in zip(context.job.channels, context.by_channel("maps"), strict=True)
        if c.maps.noise_form == "splits"
    ]


def _variance(draft: Draft, difference: StoredArray, nside: int) -> Delayed:
    coarse, chunks = min(2 ** (max(nside // 4, 1).bit_length() - 1), _FINEST), draft.plan.pixel_spans(nside)
    out = draft.array("inverse_variance", draft.plan.map_layout(nside, float))
    variance = task(_smooth, sums=total([task(_sum, difference, nside, coarse, pixels) for pixels in chunks]))
    return barrier([task(_spread, out, nside, coarse, pixels, variance=variance) for pixels in chunks])


def _parents(nside: int, coarse: int, pixels: Span) -> np.ndarray:
    """In NESTED order, one for each four pixels."""
    return ducc0.healpix.Healpix_Base(coarse, "NEST").vec2pix(directions(nside, np.arange(*pixels, 4) + 1))


def _sum(difference: StoredArray, nside: int, coarse: int, pixels: Span) -> np.ndarray:
    power, parents = step_power(difference.span(pixels)), _parents(nside, coarse, pixels)
    seen = ~np.isnan(power)
    return np.array(
        [np.bincount(parents[seen], values, 12 * coarse**2) for values in (power[seen], None)], float
    )


def _smooth(sums: np.ndarray) -> np.ndarray:
    return smoothed_variance(*sums) if sums[0].any() else np.ones(sums.shape[1])


def _spread(out: StoredArray, nside: int, coarse: int, pixels: Span, variance: np.ndarray) -> None:
    out.put(pixels, np.repeat(1 / variance[_parents(nside, coarse, pixels)], 4))
