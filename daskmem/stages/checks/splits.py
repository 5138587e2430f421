"""Whether the difference of a channel's splits holds sky. It should be noise, which no other channel sees."""

from itertools import pairwise

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Summary, task
from daskmem.kernels.agreement.noise import ABOVE_STEEP_NOISE, is_steep
from daskmem.kernels.spectra.power import cross_power
from daskmem.kernels.sphere.modes import mode_count
from daskmem.stages.agreement.large_scales import LargeScales, large_scales, top_of
from daskmem.stages.channels.alm import measured_alm
from daskmem.stages.channels.differences import HALF_DIFFERENCES
from daskmem.stages.channels.ring_sums import ring_summaries
from daskmem.stages.noise.stated import stated_noise
from daskmem.stages.stage import Fitting, stage

_DIFFERENCES = measured_alm(HALF_DIFFERENCES)
_NEEDS = large_scales, _DIFFERENCES, ring_summaries, stated_noise
_CLEAR, _SIGMAS = 0.15, 7  # a correlation counts from this size on, if it is also this far beyond chance
_LEAST_SHARE = 0.01  # of the sky's amplitude
_ABOVE_THE_MEAN = 4  # in power. The mean of the splits holds as much noise as their half-difference


@stage("checks", "sky_in_splits", *_NEEDS, when="has_splits", filler=True)
def sky_in_splits(context: Fitting) -> list[Product]:
    """No arrays. The summary has the `shares` of the sky in the shared channels' half-differences."""
    job, rows = context.job, [_DIFFERENCES(part).rows for part in context.parts]
    halves = LargeScales([tuple(part[number] for part in rows) for number in job.shared], job.lmax)
    fraction = ring_summaries(context, "effective_sky_fraction") / ring_summaries(context, "unevenness")
    top = top_of(job)
    # Not the noise that the splits show: any sky in their difference would make that steep.
    steep = is_steep(stated_noise(context).power[: top + 1, job.shared])
    return [context.product("", _check, large_scales(context), halves, top, fraction[job.shared], steep)]


def _check(
    draft: Draft, data: LargeScales, halves: LargeScales, top: int, fraction: np.ndarray, steep: np.ndarray
) -> Delayed:
    alm = [*halves.up_to(top, draft.plan), *data.up_to(top, draft.plan)]
    return task(_compare, top, fraction, steep, alm=alm)


def _compare(top: int, fraction: np.ndarray, steep: np.ndarray, alm: list[np.ndarray]) -> Summary:
    """A channel with `steep` noise is a witness of the others only in the bands where it shows the sky."""
    count, shares = len(fraction), np.zeros(len(fraction))
    for is_b, part in enumerate(np.stack(alm, axis=1)):
        spectra = cross_power(part, top, (0, mode_count(top)))
        rms = np.sqrt(np.einsum("lcc->lc", spectra)) + 1e-100
        by_l = spectra[:, :count, count:] / rms[:, :count, None] / rms[:, None, count:] * (1 - np.eye(count))
        for start, stop in pairwise([min(4, top), *(2**k for k in range(4, 9) if 1.5 * 2**k < top), top + 1]):
            modes = 2 * np.arange(start, stop) + 1
            ratio = np.exp(np.average(np.log(rms[start:stop, :count] / rms[start:stop, count:]), 0, modes))
            witnesses = ~steep | (ratio**-2 > ABOVE_STEEP_NOISE)
            correlation = np.abs(np.average(by_l[start:stop], axis=0, weights=modes) * witnesses).max(axis=1)
            chance = _SIGMAS / np.sqrt(fraction * modes.sum())
            share = np.where(correlation > np.maximum(chance, _CLEAR), correlation * ratio, 0)
            if not is_b:  # a few modes at a cut's edges can rule pure B
                share = np.where(ratio**2 > _ABOVE_THE_MEAN * (1 + chance), ratio, share)
            shares = np.maximum(shares, share * (share > _LEAST_SHARE))
    return {"shares": shares.tolist()}
