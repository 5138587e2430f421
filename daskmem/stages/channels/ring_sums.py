"""Sums over each channel's seen pixels: 1 / variance by ring, and the noise power that follows."""

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Summary, task, total
from daskmem.engine.tasks import as_one
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.noise.covariance import inverse_diagonal
from daskmem.kernels.sphere.modes import Span
from daskmem.kernels.sphere.rings import containing_pixels, pixel_area, rings_of
from daskmem.stages.channels.levels import OFFSET_TERMS, levels
from daskmem.stages.channels.stored import StoredChannel, stored_channels
from daskmem.stages.spectra.taper import SoftTaper
from daskmem.stages.stage import Context, stage, view

PATCH_NSIDE = 8
_PATCHES, _SAMPLE = 12 * PATCH_NSIDE**2, 30_000


@stage("ring sums", "rings/{}", stored_channels, filler=True)
def ring_sums(context: Context) -> list[Product]:
    """inverse_variance (ring), or W_QQ and W_UU (stokes, ring). The summary also has the map's levels.

    A cut pixel counts as 0, or if it is filled, as the mean. `patches` (2, pixel) has the sums of t^2 and of
    t^2 variance over a sample of each coarse pixel, where t is the taper.
    """
    job, terms = context.job, OFFSET_TERMS[context.job.subtract]
    return [
        context.product(name, _ring_sums, channel, terms, job.is_filled or job.has_regions, job.has_means)
        for name, channel in zip(job.channel_names, stored_channels(context), strict=True)
    ]


def _ring_sums(draft: Draft, channel: StoredChannel, terms: int, filled: bool, with_mean: bool) -> Delayed:
    target = draft.array(
        "inverse_variance", whole(**{"stokes": 2} if channel.spin else {}, ring=4 * channel.nside - 1)
    )
    patches = draft.array("patches", whole(sum=2, pixel=_PATCHES))
    chunks = draft.plan.pixel_spans(channel.nside)
    noise = total([task(_sum_noise, channel, pixels) for pixels in chunks])
    found = levels(draft.plan, channel, terms, with_mean)
    last = task(_finish, channel.nside, target, patches, filled, noise=noise, found=found)
    return as_one(last) if draft.plan.by_channel else last


def _sum_noise(channel: StoredChannel, pixels: Span) -> np.ndarray:
    """The `patches`, and by ring the cut pixels and the weights. Then the sums of t^2 and t^4, where t is
    the taper; of t^2 variance and its square; and of the variance under each of t's derivatives, squared."""
    weight, rings, edges = channel.inverse_variance(pixels).astype(float), rings_of(channel.nside), []
    if isinstance(taper := channel.taper, SoftTaper):
        square = taper.T.span(pixels).astype(float, copy=False) ** 2
        variance = 1 / np.where(square > 0, weight, 1)
        edges = [own @ variance for own in taper.derivative_powers(lambda array: array.span(pixels))]
        noise, weight = square * variance, weight * (square > 0)
        area, cut = [square.sum(), square @ square], rings.sums(square == 0, pixels[0])
    else:
        square, noise, area, cut = None, None, [len(weight)] * 2, np.zeros(len(rings))
    diagonal = inverse_diagonal(weight, channel.anisotropy.span(pixels)) if channel.anisotropy else weight
    by_ring = rings.sums(diagonal, pixels[0]).ravel()
    noise = np.reciprocal(weight, out=weight) if noise is None else noise
    sums = *area, noise.sum(), np.vdot(noise, noise), *(edges or [0, 0])
    return np.concatenate([*_by_patch(channel.nside, pixels, square, noise), cut, by_ring, sums])


def _by_patch(nside: int, pixels: Span, square: np.ndarray | None, noise: np.ndarray) -> list[np.ndarray]:
    stride = 12 * nside**2 // _SAMPLE | 1
    sample = np.arange(-pixels[0] % stride, len(noise), stride)
    patches = containing_pixels(nside, pixels[0] + sample, PATCH_NSIDE)
    return [
        np.bincount(patches, own, _PATCHES)
        for own in (square if square is None else square[sample], noise[sample])
    ]


def _finish(
    nside: int, target: StoredArray, patches: StoredArray, filled: bool, noise: np.ndarray, found: Summary
) -> Summary:
    patches[:], noise = noise[: 2 * _PATCHES].reshape(2, -1), noise[2 * _PATCHES :]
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


@view(ring_sums)
def ring_summaries(context: Context, entry: str) -> np.ndarray:
    """One entry (channel) of these products' summaries."""
    return np.array([ring_sums(context, name).summary[entry] for name in context.job.channel_names])
