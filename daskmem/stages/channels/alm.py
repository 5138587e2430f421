"""The alm of a set of maps with no filling of the cut, and their cross-spectra."""

from functools import cache, partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Reader, barrier
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.channels.map_set import DATA, MapSet
from daskmem.stages.channels.ring_sums import ring_summaries
from daskmem.stages.channels.stored import StoredChannel
from daskmem.stages.job import Setup
from daskmem.stages.spectra.cross_spectra import CrossSpectra, TaperedAlm, measure
from daskmem.stages.spectra.cut_tapers import under_cut_taper
from daskmem.stages.spectra.taper import SoftTaper
from daskmem.stages.stage import Context, Stage, View, holds, view

_ALM = {"data": "alm/{}", "differences": "difference_alm", "given": "other_alm"}
_TAPERED = {"data": "tapered_alm/{}", "differences": "tapered_difference/{}"}
_SPECTRA = {"data": "cross_spectra", "differences": "difference_spectra"}


@cache
def plain_alm(maps: MapSet) -> Stage:
    """T (mode) or (channel, mode), of the maps with the cut set to zero, or for local fields to the mean.

    Only the job's `unguided` channels are among them.
    """

    @maps.stage("transforms", _ALM, maps.channels, when=lambda job: not job.is_filled)
    def products(context: Context) -> list[Product]:
        job, channels = context.job, maps.channels(context)
        inputs = job.lmax, job.in_needlets or job.has_regions, job.single
        if maps is not DATA:
            return [context.product("", _transform_all, [channels[i] for i in job.unguided], *inputs)]
        longest_first = sorted(job.unguided, key=lambda i: -channels[i].top)
        return [
            context.product(job.channel_names[i], _transform, channels[i], *inputs) for i in longest_first
        ]

    return products


def unguided_alm(context: Context, made: Stage) -> list[Reader]:
    """This part's alm of every channel, from a stage that has the unguided ones. The others get zeros."""
    job = context.job
    found = dict(
        zip(job.unguided, made.alm(context, [job.channel_names[i] for i in job.unguided]), strict=True)
    )
    return [found.get(number, zero_alm) for number in range(len(job.channels))]


def _transform(draft: Draft, channel: StoredChannel, lmax: int, centred: bool, single: bool) -> Delayed:
    out = draft.array("T", draft.plan.mode_layout(lmax, spin=channel.spin))
    return channel.transform(draft, lmax, out.put, centred, single)


def _transform_all(
    draft: Draft, channels: list[StoredChannel], lmax: int, centred: bool, single: bool
) -> Delayed:
    dtype = np.complex64 if single else complex
    out = draft.array("T", draft.plan.mode_layout(lmax, dtype, channels[0].spin, channel=len(channels)))
    return barrier(
        [c.transform(draft, lmax, partial(out.put, row=i), centred, single) for i, c in enumerate(channels)]
    )


@cache
def measured_alm(maps: MapSet) -> View[TaperedAlm]:
    """For each channel, the alm of this part from which spectra are measured.

    The data's are those of the shared channels, and zeros for the rest. Noise is measured in every channel.
    """

    def is_tapered(job: Setup, channel: int) -> bool:
        return job.is_cut if channel in job.shared else maps is not DATA

    def has_tapered(job: Setup) -> object:
        return _is_measured(maps, job) and any(is_tapered(job, i) for i in range(len(job.channels)))

    @maps.stage("transforms", _TAPERED, maps.under_taper, when=has_tapered)
    def tapered(context: Context) -> list[Product]:
        job = context.job
        return [
            context.product(job.channel_names[i], _under_taper, own, job.lmax)
            for i, own in enumerate(maps.under_taper(context))
            if own.sky and is_tapered(job, i)
        ]

    @view(plain_alm(maps), when=lambda job: not job.is_cut)
    def uncut(context: Context) -> list[Reader]:
        return unguided_alm(context, plain_alm(maps))

    @view(tapered, maps.under_taper, when=has_tapered)
    def cut(context: Context) -> dict[int, Reader]:
        job = context.job
        return {
            i: tapered.alm(context, [job.channel_names[i]])[0]
            for i, own in enumerate(maps.under_taper(context))
            if own.sky and is_tapered(job, i)
        }

    @view(uncut, cut, under_cut_taper, when=partial(_is_measured, maps))
    def measured(context: Context) -> TaperedAlm:
        rows = uncut(context) if context.has(uncut) else [zero_alm] * len(context.job.channels)
        found = cut(context) if context.has(cut) else {}
        return under_cut_taper(context, [found.get(i, row) for i, row in enumerate(rows)])

    return measured


def _is_measured(maps: MapSet, job: Setup) -> object:
    """Only a model is fitted to the data's cross-spectra."""
    return holds("has_model" if maps is DATA else maps.when, job)


def _under_taper(draft: Draft, channel: StoredChannel, lmax: int) -> Delayed:
    """T (mode), without the map's mean: a foreground's can far exceed its rms, and would leak to every l."""
    assert isinstance(channel.taper, SoftTaper)
    out = draft.array("T", draft.plan.mode_layout(lmax, spin=channel.spin))
    grid = channel.nside, lmax
    return channel.taper.analysis(draft, channel.centred, *grid, out.put, channel.single, top=channel.top)


def zero_alm(modes: Span) -> np.ndarray:
    return np.zeros(modes[1] - modes[0], complex)


@cache
def cross_spectra(maps: MapSet) -> View[CrossSpectra]:
    """Between all channels, for this part."""
    alm = measured_alm(maps)

    @maps.stage("cross-spectra", _SPECTRA, alm, ring_summaries, when=alm.when, per="part")
    def products(context: Context) -> list[Product]:
        job = context.job
        finest = max(job.shared, key=lambda number: job.channels[number].nside)
        sums = {n: ring_summaries(context, n) for n in ("taper_square", "effective_sky_fraction", "edges")}
        means = ring_summaries(context, "tapered_mean") * (maps is DATA and job.is_cut) * job.is_shared
        return [context.product("", measure, alm(context), job.lmax, finest, sums, means)]

    return view(products, when=products.when)(lambda context: CrossSpectra(products(context)))
