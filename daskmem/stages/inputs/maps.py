"""Reading a channel's input maps with their masks, and copying them to the store."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.graph import Context, Product, Summary, digest, task
from daskmem.io.arrays import StoredArray
from daskmem.io.sources import Source
from daskmem.io.store import group
from daskmem.kernels.modes import Span, spans
from daskmem.kernels.rings import containing_pixels, overlapping_pixels
from daskmem.stages.job import ChannelMaps, NoiseForm


def maps_key(channel: ChannelMaps) -> str:
    sources = [channel.map, channel.noise, *channel.masks]
    return digest(
        [source and source.fingerprint() for source in sources], channel.noise_form, channel.noise_scale
    )


def resample_seen(
    seen_in: Callable[[Span], np.ndarray], nside_in: int, nside: int, pixels: Span
) -> np.ndarray:
    """Which `pixels` are seen, from a mask at another nside. One cut sub-pixel cuts a coarser pixel."""
    needed = overlapping_pixels(nside, pixels, nside_in)
    if nside_in == nside:
        return seen_in(needed)
    if nside_in < nside:
        return seen_in(needed)[containing_pixels(nside, pixels, nside_in) - needed[0]]
    seen = np.ones(pixels[1] - pixels[0], bool)
    for start, stop in spans(needed[1] - needed[0], max(len(seen), 2**16)):
        part = (needed[0] + start, needed[0] + stop)
        if (cut := ~seen_in(part)).any():
            coarse = containing_pixels(nside_in, part, nside)[cut]
            seen[coarse[(coarse >= pixels[0]) & (coarse < pixels[1])] - pixels[0]] = False
    return seen


class Block(NamedTuple):
    values: np.ndarray
    seen: np.ndarray
    weight: np.ndarray | None  # proportional to 1 / variance, and zero where that is not known
    counts: dict[str, int]


def read_block(
    form: NoiseForm, pixels: Span, sky: Source, noise: Source | None, masks: list[Source]
) -> Block:
    values = sky.read(pixels)
    seen = ~np.isnan(values)
    counts: dict[str, Any] = {"negative": 0, "zero_variance": 0, "fractional": 0}

    def kept(mask: Source, span: Span) -> np.ndarray:
        level = mask.read(span)
        counts["fractional"] += np.count_nonzero((level > 0) & (level < 1))
        return level > 0

    for mask in masks:
        seen &= resample_seen(partial(kept, mask), mask.nside, sky.nside, pixels)
    if noise is None:
        return Block(values, seen, None, counts)
    weight = noise.read(pixels)
    if not weight.min() > 0:
        counts["negative"] = np.count_nonzero(seen & (weight < 0))
        counts["zero_variance"] = np.count_nonzero(seen & (weight == 0)) if form == "variance" else 0
        known = weight > 0
        seen &= known
        weight[~known] = np.inf if form == "variance" else 0
    if form == "variance":
        with np.errstate(over="ignore"):  # the scan reports it, unless the pixel is cut
            np.reciprocal(weight, out=weight)
        if not seen.all():
            weight[~seen] = 0
    return Block(values, seen, weight, counts)


def sources_for(channel: ChannelMaps, pixels: Span) -> dict[str, Any]:
    return {
        "sky": channel.map.for_task(pixels),
        "noise": channel.noise and channel.noise.for_task(pixels),
        "masks": [m.for_task(overlapping_pixels(channel.nside, pixels, m.nside)) for m in channel.masks],
    }


def stored_maps(context: Context, keys: dict[str, str], scans: dict[str, Summary]) -> list[Product]:
    """maps/<channel>: T, with NaN where cut; and inverse_variance, unless the noise is uniform."""
    return [_stored_map(context, c.maps, keys[c.name], scans[c.name]) for c in context.job.channels]


def _stored_map(context: Context, channel: ChannelMaps, key: str, found: Summary) -> Product:
    path = group("maps", channel.name)
    arrays = {"T": context.map_layout(channel.nside, channel.map.dtype)}
    if channel.noise:
        arrays["inverse_variance"] = context.map_layout(channel.nside, channel.noise.dtype)
    targets = context.store.array(path), context.store.array(path, "inverse_variance")

    def build(ready: Delayed) -> Delayed:
        copies = [
            task(_copy, channel.noise_form, found["weight_scale"], *targets, pixels, after=ready, **sources)
            for pixels in context.pixel_spans(channel.nside)
            for sources in [sources_for(channel, pixels)]
        ]
        return task(dict, found, after=copies)

    return Product(path, key, arrays, build)


def _copy(
    form: NoiseForm,
    weight_scale: float,
    sky_out: StoredArray,
    weight_out: StoredArray,
    pixels: Span,
    **sources: Any,
) -> None:
    block = read_block(form, pixels, **sources)
    if not block.seen.all():
        block.values[~block.seen] = np.nan
    sky_out.put(pixels, block.values)
    if block.weight is not None:
        weight_out.put(pixels, block.weight * weight_scale)
