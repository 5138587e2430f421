"""Each channel's map of noise. One that states none gets it from its splits."""

from collections.abc import Sequence
from typing import NamedTuple

import ducc0
import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Sealed, Summary, task, total
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.noise.realisation import good_weight, rim_weight, smoothed_variance, step_power
from daskmem.kernels.sphere.modes import Span
from daskmem.kernels.sphere.rings import directions
from daskmem.stages.ingest.maps import stored_maps
from daskmem.stages.stage import Context, by_part, stage, view

_FINEST = 128


@stage("splits", "split_variance/{}", stored_maps, when="variance_from_splits")
def split_variance(context: Context) -> list[Product]:
    """inverse_variance (pixel)."""
    job = context.job
    return [
        context.product(
            c.name, _variance, by_part(stored_maps(context, c.name)["half_difference"], job.spin), c.nside
        )
        for c in job.channels
        if c.name in job.variance_from_splits
    ]


@view(stored_maps, split_variance)
def noise_map(context: Context, channel: str) -> Sealed:
    """The product that has this channel's inverse_variance, unless its noise is uniform."""
    return (split_variance if channel in context.job.variance_from_splits else stored_maps)(context, channel)


class NoisePattern(NamedTuple):
    inverse_variance: StoredArray
    good: float  # its value in a well observed pixel
    rim: float  # that below which a pixel is at the rim
    nside: int


@view(noise_map)
def noise_patterns(context: Context, channels: Sequence[int] = ()) -> list[NoisePattern]:
    """Of those of the `channels` whose noise is uneven. By default they are the job's `shared` ones."""
    return [
        NoisePattern(noise["inverse_variance"], good, noise.summary["rim_weight"], channel.nside)
        for channel in map(context.job.channels.__getitem__, channels or context.job.shared)
        if (good := (noise := noise_map(context, channel.name)).summary["good_weight"])
    ]


def _variance(draft: Draft, differences: list[StoredArray], nside: int) -> Delayed:
    coarse, chunks = min(2 ** (max(nside // 4, 1).bit_length() - 1), _FINEST), draft.plan.pixel_spans(nside)
    out = draft.array("inverse_variance", draft.plan.map_layout(nside, float))
    sums = total([task(_sum, own, nside, coarse, pixels) for own in differences for pixels in chunks])
    variance = task(_smooth, sums=sums)
    spread = [task(_spread, out, nside, coarse, pixels, variance=variance) for pixels in chunks]
    return task(_describe, variance=variance, sums=sums, after=spread)


def _describe(variance: np.ndarray, sums: np.ndarray) -> Summary:
    weights = 1 / variance[sums[1] > 0] if sums[1].any() else np.ones(1)
    return {"good_weight": good_weight(weights), "rim_weight": rim_weight(weights)}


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
