"""Where each channel is noisy, on a coarse grid."""

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, task
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import Axis, Layout
from daskmem.kernels.sphere.modes import Span
from daskmem.kernels.sphere.rings import containing_pixels, pixel_area
from daskmem.stages.channels.ring_sums import ring_summaries
from daskmem.stages.channels.stored import StoredChannel, stored_channels
from daskmem.stages.job import Setup
from daskmem.stages.stage import Fitting, stage

_NSIDE = 128  # at most


def _is_needed(job: Setup) -> bool:
    return job.has_bands or job.has_regions


@stage("noise pattern", "noise_pattern", stored_channels, ring_summaries, when=_is_needed, filler=True)
def coarse_noise(context: Fitting) -> list[Product]:
    """T (channel, pixel), the variance over the one that N stands for; 1 if unknown."""
    job, channels = context.job, stored_channels(context)
    typical = ring_summaries(context, "noise_power") / [pixel_area(channel.nside) for channel in channels]
    uneven = [channel.nside for channel in job.channels if channel.maps.is_uneven]
    return [context.product("", _pattern, channels, typical, min(*uneven, _NSIDE) if uneven else 1)]


def _pattern(draft: Draft, channels: list[StoredChannel], typical: np.ndarray, nside: int) -> Delayed:
    out = draft.array(
        "T", Layout(np.float32, (Axis("channel", len(channels)), Axis("pixel", 12 * nside**2, 2**14)))
    )
    uneven = {row: channel for row, channel in enumerate(channels) if isinstance(channel.weight, StoredArray)}
    parts = [
        task(
            _sum,
            {row: channel for row, channel in uneven.items() if channel.nside == own},
            own,
            nside,
            pixels,
        )
        for own in sorted({channel.nside for channel in uneven.values()})
        for pixels in draft.plan.pixel_spans(own)
    ]
    return task(_finish, out, typical, parts=parts)


def _sum(channels: dict[int, StoredChannel], own: int, nside: int, pixels: Span) -> tuple[int, dict]:
    """The first coarse pixel, and from there on each channel's count and summed variance (2, pixel)."""
    stride = own // nside // 2 | 1  # a dozen of each coarse pixel's own are enough
    sample = np.arange(pixels[0] + -pixels[0] % stride, pixels[1], stride)
    parents, sums = containing_pixels(own, sample, nside), {}
    first = int(parents.min(initial=12 * nside**2))
    for row, channel in channels.items():
        weight = channel.inverse_variance(pixels)[sample - pixels[0]].astype(float)
        known = (weight > 0) & channel.footprint.seen(pixels)[sample - pixels[0]]
        variance = np.divide(1, weight, out=np.zeros_like(weight), where=known)
        sums[row] = np.array([np.bincount(parents - first, values) for values in (known, variance)])
    return first, sums


def _finish(out: StoredArray, typical: np.ndarray, parts: list[tuple[int, dict]]) -> None:
    totals = np.zeros((2, *out.shape))
    for first, sums in parts:
        for row, values in sums.items():
            totals[:, row, first : first + values.shape[1]] += values
    out[:] = np.divide(totals[1], totals[0] * typical[:, None], out=np.ones(out.shape), where=totals[0] > 0)
