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
    """T (mode) or (channel, mode), of the maps with the cut set to zero, or for local fields to the mean."""

    @maps.stage("transforms", _ALM, maps.channels, when=lambda job: not job.is_filled)
    def products(context: Context) -> list[Product]:
        job, channels = context.job, maps.channels(context)
        inputs = job.lmax, job.in_needlets, job.single
        if maps is not DATA:
            return [context.product("", _transform_all, channels, *inputs)]
        longest_first = sorted(zip(job.channel_names, channels, strict=True), key=lambda pair: -pair[1].top)
        return [context.product(name, _transform, own, *inputs) for name, own in longest_first]

    return products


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
    """For each channel, the alm of this part from which spectra are measured."""

    @maps.stage(
        "transforms", _TAPERED, maps.under_taper, when=lambda job: job.is_cut and _is_measured(maps, job)
    )
    def tapered(context: Context) -> list[Product]:
        named = zip(context.job.channel_names, maps.under_taper(context), strict=True)
        return [context.product(name, _under_taper, own, context.job.lmax) for name, own in named if own.sky]

    @view(plain_alm(maps), when=lambda job: not job.is_cut)
    def uncut(context: Context) -> list[Reader]:
        return plain_alm(maps).alm(context, context.job.channel_names)

    @view(uncut, tapered, maps.under_taper, under_cut_taper, when=partial(_is_measured, maps))
    def measured(context: Context) -> TaperedAlm:
        if context.has(uncut):
            return under_cut_taper(context, uncut(context))
        named = zip(context.job.channel_names, maps.under_taper(context), strict=True)
        return under_cut_taper(
            context, [tapered.alm(context, [n])[0] if c.sky else zero_alm for n, c in named]
        )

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
        job, finest = context.job, int(np.argmax([c.nside for c in context.job.channels]))
        sums = {n: ring_summaries(context, n) for n in ("taper_square", "effective_sky_fraction", "edges")}
        means = ring_summaries(context, "tapered_mean") * (maps is DATA and job.is_cut)
        return [context.product("", measure, alm(context), job.lmax, finest, sums, means)]

    return view(products, when=products.when)(lambda context: CrossSpectra(products(context)))
