"""The table of agreement: each channel's gain, angle and noise as the other channels show them."""

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Sealed, task
from daskmem.kernels.local.needlets import Needlet
from daskmem.kernels.sphere.rings import pixel_area
from daskmem.stages.agreement.faint_sky import BandCovariance, bands_for
from daskmem.stages.agreement.judge import Judge
from daskmem.stages.agreement.large_scales import LargeScales, large_scales, top_of
from daskmem.stages.agreement.laws import cmb_response, possible_laws
from daskmem.stages.agreement.pairs import PairComparison, Pairs
from daskmem.stages.agreement.verdicts import Suspect
from daskmem.stages.channels.ring_sums import ring_summaries, ring_sums
from daskmem.stages.job import Job
from daskmem.stages.noise.splits import channel_noise
from daskmem.stages.spectra.cut_tapers import cut_taper
from daskmem.stages.stage import Fitting, stage

_LEAST_TOP = 12
_FADED = {False: 0.01, True: 0.05}  # a window below this holds more of the pixels' errors, or the cut's


def trusted_windows(job: Job) -> np.ndarray:
    """(l, channel), with zeros where they have faded."""
    return np.where(job.windows > _FADED[job.is_cut], job.windows, 0)


def _is_possible(job: Job) -> bool:
    return len(job.channels) > 1 and top_of(job) >= _LEAST_TOP


_NEEDS = large_scales, channel_noise, ring_sums, ring_summaries, cut_taper


@stage("agreement", "agreement", *_NEEDS, when=_is_possible)
def agreement(context: Fitting) -> list[Product]:
    """No arrays. The summary has a row for each of the `channels`. See docs/store.md."""
    job, top = context.job, top_of(context.job)
    noise = channel_noise(context).power[: top + 1]
    is_resolved = np.arange(top + 1)[:, None] <= [min(2 * c.nside, c.top) for c in job.channels]
    windows = (trusted_windows(job)[: top + 1] * is_resolved) * np.isfinite(noise[2])
    judge = Judge(
        [Suspect.of(channel, job) for channel in job.channels],
        bands_for(windows, noise, job.spin),
        cmb_response(job),
        possible_laws(job),
        ring_summaries(context, "unevenness"),
        job.spin,
        job.fit_gains,
        job.fit_angles,
        any(field.kind in ("co", "line", "table") for field in job.fields),
    )
    patterns = np.array([_pattern(ring_sums(context, c.name), c.nside) for c in job.channels])
    pairs = PairComparison(top, cut_taper(context, job.input_nsides[0]), noise, patterns)
    return [context.product("", _compare, large_scales(context), pairs, judge)]


def _pattern(sums: Sealed, nside: int) -> np.ndarray:
    return sums["patches"][:] * [[1], [pixel_area(nside) / sums.summary["noise_power"]]]


def _compare(draft: Draft, scales: LargeScales, comparison: PairComparison, judge: Judge) -> Delayed:
    alm = scales.up_to(comparison.lmax, draft.plan)
    pairs = task(comparison.compare, alm=alm)
    found = [task(_measure, band, comparison.lmax, pairs=pairs, alm=alm) for band in judge.bands[::-1]]
    return task(judge.table, pairs=pairs, found=found[::-1])


def _measure(band: Needlet, lmax: int, pairs: Pairs, alm: list[np.ndarray]) -> BandCovariance:
    return pairs.sky.measure(band, lmax, alm)
