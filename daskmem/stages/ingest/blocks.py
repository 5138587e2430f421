"""Reading a block of a channel's input maps, with its noise and masks."""

import hashlib
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Plan
from daskmem.engine.plan import PIXEL_QUANTUM
from daskmem.engine.tasks import as_one
from daskmem.io.maps.sources import ArraySource, Source
from daskmem.kernels.noise.covariance import level_and_anisotropy
from daskmem.kernels.sphere.modes import Span, spans
from daskmem.kernels.sphere.rings import overlapping_pixels
from daskmem.stages.ingest.sentinels import ABSURD, Sentinels
from daskmem.stages.ingest.splits import mean_of
from daskmem.stages.job import ChannelMaps, NoiseForm, SkyMaps
from daskmem.stages.regrid import resample_seen


class PixelBlock(NamedTuple):
    values: np.ndarray
    seen: np.ndarray
    weight: np.ndarray | None  # proportional to 1 / variance, and zero where that is not known
    counts: dict[str, int]
    skies: list[np.ndarray]  # the map, or its splits, of which `values` is the mean
    anisotropy: np.ndarray | None = None  # as kernels/noise/covariance.py defines it

    @property
    def maps(self) -> list[np.ndarray]:
        """The skies, with Q and U apart."""
        return [row for sky in self.skies for row in np.atleast_2d(sky)]


class Reading(NamedTuple):
    """What a task must know of a channel, besides where its maps are."""

    form: NoiseForm
    is_pattern: bool
    sentinels: Sentinels


def has_value(values: np.ndarray) -> np.ndarray:
    """(pixel), of a map or of Q and U."""
    return ~np.isnan(values) if values.ndim == 1 else ~np.isnan(values).any(axis=0)


def read_block(
    reading: Reading, pixels: Span, skies: list[Source], noise: Source | None, masks: list[Source]
) -> PixelBlock:
    form, sentinels, read = reading.form, reading.sentinels, [sky.read(pixels) for sky in skies]
    values = mean_of(read)
    seen = has_value(values)
    counts: dict[str, Any] = dict.fromkeys(
        ("negative", "zero_variance", "fractional", "marked", "flagged"), 0
    )

    def kept(mask: Source, span: Span) -> np.ndarray:
        level = mask.read(span)
        counts["fractional"] += np.count_nonzero((level > 0) & (level < 1))
        return level > 0

    for mask in masks:
        seen &= resample_seen(partial(kept, mask), mask.nside, skies[0].nside, pixels)
    found = [
        where for sky in read for row in np.atleast_2d(sky) if (where := sentinels.in_map(row)) is not None
    ]
    marked = np.any(found, axis=0) if found else None
    if noise is None:
        _cut(seen, marked, counts, "marked")
        return PixelBlock(values, seen, None, counts, read)
    weight, anisotropy = noise.read(pixels), None
    if weight.ndim > 1:
        weight, anisotropy = level_and_anisotropy(weight, is_inverse=form != "variance")
    _cut(seen, None if marked is None else marked & (weight > 0), counts, "marked")
    if marked is not None:
        seen &= ~marked  # those that the noise map cuts anyway need no mention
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
            weight[~seen & ~(reading.is_pattern & (weight < ABSURD))] = 0  # a pattern's mean is over them too
    if sentinels.least_weight:
        _cut(seen, flagged := weight < sentinels.least_weight, counts, "flagged")
        weight[flagged] = 0
    return PixelBlock(values, seen, weight, counts, read, anisotropy)


def _cut(seen: np.ndarray, pixels: np.ndarray | None, counts: dict[str, int], cause: str) -> None:
    if pixels is not None:
        counts[cause] = int(np.count_nonzero(seen & pixels))
        seen &= ~pixels


def sources_for(channel: ChannelMaps, pixels: Span) -> dict[str, Any]:
    return {
        "skies": [sky.for_task(pixels) for sky in channel.skies],
        "noise": channel.noise and channel.noise.for_task(pixels),
        "masks": [m.for_task(overlapping_pixels(channel.nside, pixels, m.nside)) for m in channel.masks],
    }


def has_arrays(channel: SkyMaps) -> bool:
    return any(isinstance(source, ArraySource) for source in channel.sources)


def planned(plan: Plan | None, channel: ChannelMaps, last: Delayed) -> Delayed:
    """A pass over these maps, as one task if the plan says so. A user's Dask array stays where it is."""
    return as_one(last) if plan and plan.by_channel and not has_arrays(channel) else last


def block_digests(block: PixelBlock) -> bytes:
    """One for each quantum of pixels, so that their sequence is the same however a map is chunked."""
    digests = []
    for start, stop in spans(len(block.seen), PIXEL_QUANTUM):
        state = hashlib.sha256()
        for values in (*block.skies, block.seen, block.weight, block.anisotropy):
            state.update(b"" if values is None else np.ascontiguousarray(values[..., start:stop]).data)
        digests.append(state.digest()[:16])
    return b"".join(digests)


def content_of(digests: list[bytes]) -> str:
    """Empty for files, which are known by their times."""
    joined = b"".join(digests)
    return hashlib.sha256(joined).hexdigest()[:24] if joined else ""
