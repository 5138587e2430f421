"""The tapers of the run's own cut. A soft one is made as a map, and a pure one as alm."""

from dataclasses import replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Reader
from daskmem.engine.transforms import alm_recipe
from daskmem.io.store.arrays import StoredArray
from daskmem.stages.footprint.cut import cut_alm, shared_footprint
from daskmem.stages.footprint.footprint import Footprint
from daskmem.stages.footprint.own import group_alm, group_footprints
from daskmem.stages.ingest.noise_maps import NoisePattern, noise_patterns
from daskmem.stages.spectra.cross_spectra import TaperedAlm
from daskmem.stages.spectra.pure_b import pure_taper, pure_taper_alm, stored_taper
from daskmem.stages.spectra.taper import SoftTaper, Taper, soft_taper, softening
from daskmem.stages.stage import Context, Fitting, stage, view


@stage("cut", "cut/taper_alm", shared_footprint, noise_patterns, when=lambda job: job.is_cut and job.spin)
def _pure_alm(context: Context) -> list[Product]:
    """T (mode)."""
    job, finest = context.job, shared_footprint(context, context.job.input_nsides[-1])
    sky = replace(finest, fraction=shared_footprint(context).fraction)
    return [context.product("", _make_pure_alm, sky, noise_patterns(context), job.lmax)]


def _make_pure_alm(draft: Draft, sky: Footprint, noise: list[NoisePattern], lmax: int) -> Delayed:
    out = draft.array("T", draft.plan.mode_layout(lmax))
    return pure_taper_alm(draft, sky.seen, sky.seen, sky.fraction, noise, sky.nside, lmax, out)


@stage("cut", "cut/taper{}", shared_footprint, cut_alm, _pure_alm, when="is_cut")
def _tapers(context: Fitting) -> list[Product]:
    """The arrays of a SoftTaper or a PureTaper, at each channel's nside."""
    job = context.job
    if job.spin:
        inputs: tuple[Any, ...] = _make_pure, _pure_alm(context)["T"], job.lmax
    else:
        inputs = _make_soft, cut_alm(context)["T"], softening(job.windows)
    return [context.product(nside, *inputs, shared_footprint(context, nside)) for nside in job.input_nsides]


def _make_pure(draft: Draft, alm: StoredArray, lmax: int, sky: Footprint) -> Delayed:
    return pure_taper(draft, sky.seen, alm, lmax, sky.nside)[1]


def _make_soft(draft: Draft, alm: StoredArray, window: np.ndarray, sky: Footprint) -> Delayed:
    return soft_taper(draft, sky.seen, alm.span, window, sky.nside, single=False)[1]


@view(_tapers)
def cut_taper(context: Context, nside: int) -> Taper:
    return stored_taper(_tapers(context, nside)) if context.has(_tapers) else Taper()


@stage("cut", _pure_alm.makes, _tapers, when=lambda job: job.is_cut and not job.spin)
def _soft_alm(context: Context) -> list[Product]:
    nside = context.job.input_nsides[-1]
    return [context.product("", alm_recipe, _tapers(context, nside)["T"].span, nside, context.job.lmax)]


@view(cut_taper, _pure_alm, _soft_alm)
def under_cut_taper(context: Context, alm: list[Reader]) -> TaperedAlm:
    """These alm of this part, which are of maps under the cut's taper."""
    taper = cut_taper(context, context.job.input_nsides[-1])
    made = [own(context)["T"] for own in (_pure_alm, _soft_alm) if context.has(own)]
    return TaperedAlm(alm, context.part, taper, *made)


@stage("cut", "coverage/taper{}", group_footprints, group_alm, when="has_regions")
def _group_tapers(context: Fitting) -> list[Product]:
    """T (pixel) of a soft taper, for each group that is not among the shared channels."""
    job, window = context.job, softening(context.job.windows)
    return [
        context.product(number, _make_own, group_alm(context)[number], job.lmax, window[window > 1e-3], sky)
        for number, sky in group_footprints(context).items()
        if job.coverage.groups[number][0] not in job.shared
    ]


def _make_own(draft: Draft, alm: StoredArray, lmax: int, window: np.ndarray, sky: Footprint) -> Delayed:
    return soft_taper(draft, sky.seen, alm.span, window, sky.nside, single=True, lmax=lmax)[1]


@view(cut_taper, _group_tapers, group_footprints)
def channel_taper(context: Context, channel: int) -> Taper:
    """That under which a channel's noise and mean are measured. Only the shared channels' B is pure."""
    job = context.job
    if channel in job.shared:
        return cut_taper(context, job.channels[channel].nside)
    if (group := job.coverage.group_of(channel)) not in group_footprints(context):
        return Taper()
    return SoftTaper(_group_tapers(context, group)["T"], spin=job.spin)
