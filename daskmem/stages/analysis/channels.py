"""The channels' alm under the analysis taper, and their noise there."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Reader, task, total
from daskmem.kernels.spectra.geometry import Geometry
from daskmem.kernels.sphere.modes import Span
from daskmem.kernels.sphere.rings import pixel_area
from daskmem.stages.analysis.taper import analysis_taper, is_tapered
from daskmem.stages.channels.alm import plain_alm, zero_alm
from daskmem.stages.channels.map_set import MapSet
from daskmem.stages.channels.ring_sums import ring_summaries
from daskmem.stages.channels.stored import StoredChannel, stored_channels
from daskmem.stages.job import Job
from daskmem.stages.noise.splits import channel_noise
from daskmem.stages.spectra.taper import SoftTaper, Taper
from daskmem.stages.stage import Fitting, View, holds, stage, view

_ALM = {"data": "analysis_alm/{}", "differences": "analysis_difference/{}"}


def _is_used(job: Job) -> bool:
    return bool(job.analysed)


def bins_channels(job: Job) -> bool:
    """Whether the bandpowers need them. A model's fields are measured from the channels."""
    return bool(job.spectra and (job.has_model or job.spectra.of_channels))


def analysed_lmax(job: Job) -> int:
    return job.tensors.lmax if job.tensors and not bins_channels(job) else job.lmax


@cache
def analysis_alm(maps: MapSet) -> View[list[Reader]]:
    """For each channel, this part of its alm up to `analysed_lmax`. B is pure."""

    @maps.stage(
        "tapering", _ALM, maps.under_taper, analysis_taper, when=lambda j: is_tapered(j) and _is_used(j)
    )
    def tapered(context: Fitting) -> list[Product]:
        named, lmax = (
            zip(context.job.channel_names, maps.under_taper(context), strict=True),
            analysed_lmax(context.job),
        )
        return [
            context.product(n, _transform, c, analysis_taper(context, c.nside), lmax)
            for n, c in named
            if c.sky
        ]

    @view(plain_alm(maps), when=lambda job: not is_tapered(job))
    def untapered(context: Fitting) -> list[Reader]:
        return plain_alm(maps).alm(context, context.job.channel_names)

    @view(tapered, untapered, maps.under_taper, when=lambda job: _is_used(job) and holds(maps.when, job))
    def alm(context: Fitting) -> list[Reader]:
        if context.has(untapered):
            return untapered(context)
        named = zip(context.job.channel_names, maps.under_taper(context), strict=True)
        return [tapered.alm(context, [name])[0] if own.sky else zero_alm for name, own in named]

    return alm


def _transform(draft: Draft, channel: StoredChannel, taper: SoftTaper, lmax: int) -> Delayed:
    """The map keeps its mean. On a patch that is much of the lowest l, which the windows count on."""
    out, top = draft.array("T", draft.plan.mode_layout(lmax, spin=channel.spin)), min(channel.top, lmax)
    return taper.analysis(draft, channel.zero_filled, channel.nside, lmax, out.put, channel.single, top=top)


@stage("tapering", "analysis_noise", stored_channels, analysis_taper, when=_is_used, filler=True)
def _noise_sums(context: Fitting) -> list[Product]:
    """No arrays. The summary has each channel's `Taper.noise_sums` of its variance."""
    return [
        context.product(
            "", _sum_noise, [(c, analysis_taper(context, c.nside)) for c in stored_channels(context)]
        )
    ]


def _sum_noise(draft: Draft, channels: list[tuple[StoredChannel, Taper]]) -> Delayed:
    sums = [total([task(_of_span, c, t, p) for p in draft.plan.pixel_spans(c.nside)]) for c, t in channels]
    return task(_listed, sums=sums)


def _of_span(channel: StoredChannel, taper: Taper, pixels: Span) -> np.ndarray:
    weight = channel.footprint.zeroed(channel.inverse_variance(pixels), pixels)
    variance = np.divide(1, weight, out=np.zeros(len(weight)), where=weight > 0)
    return taper.noise_sums(channel.nside, pixels, variance)


def _listed(sums: list[np.ndarray]) -> dict[str, list[list[float]]]:
    return {"sums": np.array(sums).tolist()}


@dataclass(frozen=True)
class TaperedNoise:
    """The noise of some maps where the taper lies. Spectra are (l, map), and hold the maps' beams."""

    power: np.ndarray  # infinite where a map has no weight
    white: np.ndarray
    sums: np.ndarray  # (map, any), from `Taper.noise_sums`

    @property
    def unevenness(self) -> np.ndarray:
        """(map, 2): the means of the variance and of its square under w^4, in units of its mean under w^2."""
        square, variance, fourth, both, variance_square = self.sums[:, :5].T
        mean = np.maximum(variance, 1e-300) / square
        return np.column_stack([both / mean, variance_square / mean / mean]) / fourth[:, None]

    def seen(self, geometry: Geometry, part: str) -> np.ndarray:
        """What the maps' spectra of that part hold of it."""
        edges = self.sums[:, 5:] / np.maximum(self.sums[:, 1:2], 1e-300)
        return geometry.coupling(2 * part, edges).couple_noise(self.power, self.white)


@view(_noise_sums, channel_noise, ring_summaries, when=_is_used)
def analysis_noise(context: Fitting) -> TaperedNoise:
    sums, noise = np.array(_noise_sums(context).summary["sums"]), channel_noise(context)
    level = sums[:, 1] / sums[:, 0] * [pixel_area(channel.nside) for channel in context.job.channels]
    ratio = np.where(level > 0, level, 1) / ring_summaries(context, "noise_power")
    is_analysed = np.isin(np.arange(len(ratio)), context.job.analysed)
    return TaperedNoise(
        np.where(is_analysed, noise.power * ratio, np.inf), noise.white * ratio * is_analysed, sums
    )
