"""Sums over each channel's seen pixels: 1 / variance by ring, and the noise power that follows."""

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product, Summary
from daskmem.engine.tasks import task, total
from daskmem.io.arrays import StoredArray
from daskmem.io.layout import whole
from daskmem.io.store import group
from daskmem.kernels.modes import Span
from daskmem.kernels.rings import pixel_area, rings_of
from daskmem.stages.context import Context
from daskmem.stages.inputs.cut import is_filled
from daskmem.stages.inputs.levels import OFFSET_TERMS, levels
from daskmem.stages.inputs.stored_channel import StoredChannel


def ring_sums(context: Context) -> list[Product]:
    """rings/<channel>: inverse_variance (ring). A cut pixel counts as 0, or if it is filled, as the mean."""
    terms = OFFSET_TERMS[context.job.subtract]
    return [
        Product(
            group("rings", channel.name),
            _ring_sums,
            StoredChannel.of(context, channel),
            terms,
            is_filled(context),
            bool(context.job.local),
        )
        for channel in context.job.channels
    ]


def _ring_sums(draft: Draft, channel: StoredChannel, terms: int, filled: bool, with_mean: bool) -> Delayed:
    target = draft.array("inverse_variance", whole(ring=4 * channel.nside - 1))
    chunks = draft.plan.pixel_spans(channel.nside)
    noise = total([task(_sum_noise, channel, pixels) for pixels in chunks])
    found = levels(draft.plan, channel, terms, with_mean)
    return task(_finish, channel.nside, target, filled, noise=noise, found=found)


def _sum_noise(channel: StoredChannel, pixels: Span) -> np.ndarray:
    """1 / variance and cut pixels by ring; then sums of t^2, t^4, t^2 variance and its square (t: taper)."""
    weight, rings = channel.inverse_variance(pixels).astype(float), rings_of(channel.nside)
    if channel.taper:
        square = channel.taper.span(pixels) ** 2
        noise = square / np.where(square > 0, weight, 1)
        weight *= square > 0
        area, cut = [square.sum(), square @ square], rings.sums(square == 0, pixels[0])
    else:
        noise, area, cut = 1 / weight, [len(weight)] * 2, np.zeros(len(rings))
    return np.concatenate([rings.sums(weight, pixels[0]), cut, area, [noise.sum(), noise @ noise]])


def _finish(nside: int, target: StoredArray, filled: bool, noise: np.ndarray, found: Summary) -> Summary:
    seen, cut = noise[:-4].reshape(2, -1)
    target[:] = seen + filled * cut * seen.sum() / (12 * nside**2 - cut.sum())
    square, fourth, variance, variance_square = (noise[-4:] / (12 * nside**2)).tolist()
    return {
        "noise_power": pixel_area(nside) * variance / square,
        "unevenness": variance_square / fourth * (square / variance) ** 2,
        "taper_square": square,
        "effective_sky_fraction": square**2 / fourth,
        **found,
    }


def ring_summaries(context: Context, name: str) -> np.ndarray:
    """One entry (channel) of these products' summaries."""
    return np.array([rings.summary[name] for rings in context.by_channel("rings")])


def noise_transfer(context: Context) -> np.ndarray:
    """(l, channel): N over the noise power of these sums. Splits correct it, once they have been measured."""
    measured = context.get("split_noise")
    return context.job.noise_transfer * (measured["correction"][:] if measured else 1)


def noise_power(context: Context) -> np.ndarray:
    """N (l, channel)."""
    return ring_summaries(context, "noise_power") * noise_transfer(context)


def white_noise(context: Context) -> np.ndarray:
    """(l, channel): the part of N that is independent from pixel to pixel, and so goes on beyond lmax."""
    job, noise = context.job, noise_power(context)
    white = np.zeros_like(noise)
    for i, channel in enumerate(job.channels):
        if not channel.smoothed and len(known := noise[np.isfinite(noise[:, i]), i]):
            white[: job.top(channel.nside) + 1, i] = known[-1]
    return white
