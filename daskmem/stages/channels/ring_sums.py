"""Sums over each channel's seen pixels: 1 / variance by ring, and the noise power that follows."""

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product, Summary
from daskmem.engine.tasks import as_one, task, total
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.io.store.reading import group
from daskmem.kernels.noise.covariance import inverse_diagonal
from daskmem.kernels.sphere.modes import Span
from daskmem.kernels.sphere.rings import pixel_area, rings_of
from daskmem.stages.channels.levels import OFFSET_TERMS, levels
from daskmem.stages.channels.stored import StoredChannel
from daskmem.stages.context import Context
from daskmem.stages.footprint.cut import is_filled, sky_fraction
from daskmem.stages.spectra.pure_b import derivative_powers


def early_ring_sums(context: Context) -> list[Product]:
    return _ring_products(context) if _are_needed_early(context) else []


def late_ring_sums(context: Context) -> list[Product]:
    """Beside the transforms, whose uneven end they fill."""
    return [] if _are_needed_early(context) else _ring_products(context)


def _are_needed_early(context: Context) -> bool:
    """The transforms may need the maps' offsets and means. Splits and the noise pattern need the noise."""
    job = context.job
    has_levels = job.subtract != "none" or job.local or sky_fraction(context) < 1
    return bool(has_levels or job.split.any() or job.fit_gains)


def _ring_products(context: Context) -> list[Product]:
    """rings/<channel>: inverse_variance (ring), or W_QQ and W_UU (stokes, ring).

    A cut pixel counts as 0, or if it is filled, as the mean.
    """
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
    target = draft.array(
        "inverse_variance", whole(**{"stokes": 2} if channel.spin else {}, ring=4 * channel.nside - 1)
    )
    chunks = draft.plan.pixel_spans(channel.nside)
    noise = total([task(_sum_noise, channel, pixels) for pixels in chunks])
    found = levels(draft.plan, channel, terms, with_mean)
    last = task(_finish, channel.nside, target, filled, noise=noise, found=found)
    return as_one(last) if draft.plan.by_channel else last


def _sum_noise(channel: StoredChannel, pixels: Span) -> np.ndarray:
    """By ring, the cut pixels and the weights. Then the sums of t^2 and t^4, where t is the taper; of
    t^2 variance and its square; and of the variance under each of the taper's derivatives, squared."""
    weight, rings, edges = channel.inverse_variance(pixels).astype(float), rings_of(channel.nside), []
    if channel.taper:
        square = channel.taper["T"].span(pixels) ** 2
        variance = 1 / np.where(square > 0, weight, 1)
        edges = [own @ variance for own in derivative_powers(channel.taper, lambda array: array.span(pixels))]
        noise, weight = square * variance, weight * (square > 0)
        area, cut = [square.sum(), square @ square], rings.sums(square == 0, pixels[0])
    else:
        noise, area, cut = None, [len(weight)] * 2, np.zeros(len(rings))
    diagonal = inverse_diagonal(weight, channel.anisotropy.span(pixels)) if channel.anisotropy else weight
    by_ring = rings.sums(diagonal, pixels[0]).ravel()
    noise = np.reciprocal(weight, out=weight) if noise is None else noise
    return np.concatenate([cut, by_ring, area, [noise.sum(), np.vdot(noise, noise)], edges or [0, 0]])


def _finish(nside: int, target: StoredArray, filled: bool, noise: np.ndarray, found: Summary) -> Summary:
    cut, *seen = noise[:-6].reshape(-1, 4 * nside - 1)
    mean = np.sum(seen, axis=1, keepdims=True) / (12 * nside**2 - cut.sum())
    target[:] = np.resize(seen + filled * cut * mean, target.shape)
    square, fourth, variance, variance_square, *edges = (noise[-6:] / (12 * nside**2)).tolist()
    return {
        "noise_power": pixel_area(nside) * variance / square,
        "edges": [edge / variance for edge in edges],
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
    """N (l, channel); infinite where a channel has no alm."""
    job = context.job
    is_taken = np.arange(job.lmax + 1)[:, None] <= [channel.top for channel in job.channels]
    return np.where(is_taken, ring_summaries(context, "noise_power") * noise_transfer(context), np.inf)


def white_noise(context: Context) -> np.ndarray:
    """(l, channel): the part of N that is independent from pixel to pixel, and so goes on beyond lmax."""
    job, noise = context.job, noise_power(context)
    white = np.zeros_like(noise)
    for i, channel in enumerate(job.channels):
        if not channel.smoothed and len(known := noise[np.isfinite(noise[:, i]), i]):
            white[: channel.top + 1, i] = known[-1]
    return white
