"""The table of agreement: each channel's gain, angle and noise as the other channels show them."""

from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Sealed, Summary, task
from daskmem.kernels.local.needlets import Needlet
from daskmem.kernels.sphere.rings import pixel_area
from daskmem.stages.agreement.faint_sky import BandCovariance, bands_for
from daskmem.stages.agreement.judge import Judge
from daskmem.stages.agreement.large_scales import LargeScales, large_scales, tapered_large_scales, top_of
from daskmem.stages.agreement.laws import cmb_response, possible_laws
from daskmem.stages.agreement.pairs import PairComparison, Pairs
from daskmem.stages.agreement.verdicts import Suspect, Verdict
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.channels.ring_sums import ring_summaries, ring_sums
from daskmem.stages.channels.stored import StoredChannel
from daskmem.stages.footprint.own import own_footprint
from daskmem.stages.job import Job
from daskmem.stages.noise.splits import channel_noise
from daskmem.stages.spectra.cut_tapers import cut_taper
from daskmem.stages.spectra.overlaps import overlap_taper
from daskmem.stages.spectra.taper import Taper
from daskmem.stages.stage import Fitting, stage, view

_LEAST_TOP = 12
_FEWEST_MODES = 30  # a patch with fewer is narrower than its taper, and is not compared
_FADED = {False: 0.01, True: 0.05}  # a window below this holds more of the pixels' errors, or the cut's


def trusted_windows(job: Job) -> np.ndarray:
    """(l, channel), with zeros where they have faded."""
    return np.where(job.windows > _FADED[job.is_cut], job.windows, 0)


def _is_possible(job: Job) -> bool:
    return len(job.channels) > 1 and top_of(job) >= _LEAST_TOP


@view(channel_noise, ring_sums, ring_summaries)
def _comparison(context: Fitting, channels: list[int], taper: Taper) -> tuple[PairComparison, Judge]:
    """Of these channels, under that taper."""
    job, top = context.job, top_of(context.job)
    noise, own = channel_noise(context).power[: top + 1, channels], [job.channels[i] for i in channels]
    is_resolved = np.arange(top + 1)[:, None] <= [min(2 * c.nside, c.top) for c in own]
    windows = trusted_windows(job)[: top + 1, channels] * is_resolved * np.isfinite(noise[2:]).any(axis=0)
    judge = Judge(
        [Suspect.of(channel, job) for channel in own],
        bands_for(windows, noise, job.spin),
        cmb_response(job)[channels],
        possible_laws(job)[channels],
        ring_summaries(context, "unevenness")[channels],
        job.spin,
        job.fit_gains,
        job.fit_angles,
        any(field.kind in ("co", "line", "table") for field in job.fields),
    )
    patterns = np.array([_pattern(ring_sums(context, c.name), c.nside) for c in own])
    return PairComparison(top, taper, noise, patterns), judge


@view(_comparison, overlap_taper, own_footprint, DATA.channels, when="has_regions")
def _further(context: Fitting) -> list["_Further"]:
    found = []
    for survey in context.job.coverage.further:
        numbers = sorted(survey.channels + survey.guides)
        modes = min(own_footprint(context, number).fraction for number in numbers) * top_of(context.job) ** 2
        if len(numbers) > 1 and modes >= _FEWEST_MODES:
            channels = [DATA.channels(context)[number] for number in numbers]
            found.append(
                _Further(numbers, channels, *_comparison(context, numbers, overlap_taper(context, survey)))
            )
    return found


class _Further(NamedTuple):
    """A survey that is not among the shared channels is compared with its guides, where they overlap."""

    numbers: list[int]
    channels: list[StoredChannel]
    comparison: PairComparison
    judge: Judge


@stage("agreement", "agreement", large_scales, _comparison, _further, cut_taper, when=_is_possible)
def agreement(context: Fitting) -> list[Product]:
    """No arrays. The summary has a row for each of the `channels`. See docs/store.md."""
    job = context.job
    shared = _comparison(context, job.shared, cut_taper(context, job.input_nsides[0]))
    further = _further(context) if context.has(_further) else []
    return [
        context.product(
            "", _compare_all, large_scales(context), *shared, job.shared, further, len(job.channels)
        )
    ]


def _pattern(sums: Sealed, nside: int) -> np.ndarray:
    return sums["patches"][:] * [[1], [pixel_area(nside) / sums.summary["noise_power"]]]


def _compare_all(
    draft: Draft,
    scales: LargeScales,
    comparison: PairComparison,
    judge: Judge,
    shared: list[int],
    further: list[_Further],
    count: int,
) -> Delayed:
    tables = [_compare(scales.up_to(comparison.lmax, draft.plan), comparison, judge)]
    for own in further:
        alm = tapered_large_scales(draft, own.channels, own.comparison.taper, own.comparison.lmax)
        tables.append(_compare(alm, own.comparison, own.judge))
    return task(_merged, [shared, *(own.numbers for own in further)], count, tables=tables)


def _compare(alm: list[Delayed], comparison: PairComparison, judge: Judge) -> Delayed:
    pairs = task(comparison.compare, alm=alm)
    found = [task(_measure, band, comparison.lmax, pairs=pairs, alm=alm) for band in judge.bands[::-1]]
    return task(judge.table, pairs=pairs, found=found[::-1])


def _merged(channels: list[list[int]], count: int, tables: list[Summary]) -> Summary:
    """A channel has the row of the first table that it is in. Angles are counted from the first table's."""
    rows: dict[int, dict[str, Any]] = {}
    for numbers, table in zip(channels, tables, strict=True):
        own = dict(zip(numbers, table["channels"], strict=True))
        if known := [n for n in own if n in rows and own[n]["angle_sigma"] and rows[n]["angle_sigma"]]:
            turns, sigmas = zip(
                *((rows[n]["angle"] - own[n]["angle"], own[n]["angle_sigma"]) for n in known), strict=True
            )
            turn = float(np.average(turns, weights=np.power(sigmas, -2.0)))
            own = {number: row | {"angle": row["angle"] + turn} for number, row in own.items()}
        rows = own | rows
    unjudged = dict.fromkeys(tables[0]["channels"][0]) | {"angle": 0.0} | Verdict()._asdict()
    return tables[0] | {"channels": [rows.get(number, unjudged) for number in range(count)]}


def _measure(band: Needlet, lmax: int, pairs: Pairs, alm: list[np.ndarray]) -> BandCovariance:
    return pairs.sky.measure(band, lmax, alm)
