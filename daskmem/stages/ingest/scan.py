"""A first pass over a channel's input maps, which writes nothing. Checks and later stages use its summary:

seen, negative, zero_variance, fractional, marked, flagged, absurd, differing   counts of pixels
blank           for each map, with Q and U apart: is it one value throughout?
anisotropic     nonzero unless Q and U have equal and independent noise
marks           what stands for a missing pixel in these maps. If `more_marks` differ, scan again with those
sources         a key of the channel's maps, but for the pixels of arrays
content         a digest of the pixels, if some are in arrays; files are known by their times
complaints      about the files' checksums
cut_checksum    equal for channels that have the same cut
glimpse         in hexadecimal, a bit for each of a few thousand directions: is it seen?
weight_scale    turns the weights that `read_block` gives into 1 / variance
roughness       the rms of first and of sixth differences along rings, over what the stated noise
                alone would give; None if too little is seen
quiet           the share of the sky that is flat beside the rest, and lacks its noise
usual_noise     the stated rms in a pixel; None with the roughness
rms             of a sample of the seen pixels
good_weight     1 / variance in a well observed pixel; None if the noise is uniform
rim_weight      that below which pixels are a survey's rim, or 0
trends, disorder, faded   see sample.py
unequal_sky, noise_in_difference   see splits.py
"""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from daskmem.base.errors import InputError
from daskmem.engine import Plan, Summary, task
from daskmem.engine.keys import key_of
from daskmem.engine.plan import PIXEL_QUANTUM
from daskmem.io.maps.sources import FileSource
from daskmem.kernels.noise.realisation import good_weight, rim_weight
from daskmem.kernels.sphere.modes import Span, spans
from daskmem.stages.ingest.blocks import (
    PixelBlock,
    Reading,
    block_digests,
    content_of,
    has_arrays,
    planned,
    read_block,
    sources_for,
)
from daskmem.stages.ingest.sample import Sample, disorder, faded_share, sampled_pixels, trends
from daskmem.stages.ingest.sentinels import ABSURD, Census, Sentinels, more_sentinels
from daskmem.stages.ingest.splits import are_distinct, noise_in_difference, unequal_sky
from daskmem.stages.job import ChannelMaps

_CAUTIOUS_CHUNK = 2**18  # pixels, when there is no plan
_PROBE_LENGTH, _PROBES = 32, 384  # stretches of pixels in which the noise is measured
DIFFERENCES = {1: 2, 6: 924}  # order: what it multiplies the variance of white noise by
_QUIET = 3e-3  # in power
_WEIGHT_RANGE = 1e12  # no pixel is this much better than a usual one


class _Tally(NamedTuple):
    """Of one part of a map, or of a split."""

    sample: Sample  # zero for the pixels of other parts, and NaN where cut
    extremes: np.ndarray  # (2, quantum)
    counts: dict[float, int]  # of zero, and of this part's least and greatest value


class _Part(NamedTuple):
    sums: dict[str, Any]
    digests: bytes
    tallies: list[_Tally]
    weights: np.ndarray  # in this part's share of the even sample
    weight_extremes: np.ndarray
    power: np.ndarray  # (order of difference, probe)


def scan(channel: ChannelMaps, sentinels: Sentinels, plan: Plan | None) -> Delayed:
    """The summary; or the InputError, as a value, so that one broken file does not hide the next."""
    fixed = Reading(channel.noise_form, channel.is_pattern, sentinels), channel.nside, has_arrays(channel)
    parts = [
        task(_scan_block, *fixed, pixels, **sources_for(channel, pixels))
        for pixels in spans(12 * channel.nside**2, plan.pixel_chunk if plan else _CAUTIOUS_CHUNK)
    ]
    files = {(s.header.path, s.header.checksums): s for s in channel.sources if isinstance(s, FileSource)}
    complaints = [task(_complaint, source) for (_, checksums), source in files.items() if checksums]
    inputs = key_of(channel), sentinels, channel.nside, channel.noise_scale, channel.is_resampled
    return planned(
        plan, channel, task(_summarise, *inputs, len(channel.skies), parts=parts, complaints=complaints)
    )


def still_holds(found: Summary, channel: ChannelMaps) -> bool:
    """Whether an earlier scan is known to be of these maps without reading them."""
    return found.get("sources") == key_of(channel) and not has_arrays(channel)


def _complaint(source: FileSource) -> str:
    try:
        return source.checksum_complaint()
    except InputError:  # which reading its pixels will meet too
        return ""


def _scan_block(
    reading: Reading, nside: int, hashed: bool, pixels: Span, **sources: Any
) -> _Part | InputError:
    try:
        block = read_block(reading, pixels, **sources)
    except InputError as error:
        return error
    cut = np.flatnonzero(~block.seen)
    sums: dict[str, Any] = {**block.counts, "seen": len(block.seen) - len(cut), "hit": 0, "inverse_hits": 0.0}
    sums["cut_checksum"] = int(np.sum((cut + pixels[0] + 1) ** 2 % 1_000_003))
    digests, even = block_digests(block) if hashed else b"", sampled_pixels(nside).even - pixels[0]
    sums["differing"] = len(block.skies) > 1 and np.count_nonzero(block.seen & are_distinct(block.skies))
    sums["anisotropic"] = block.anisotropy is not None and block.anisotropy.any()
    weights, weight_extremes = np.empty(0), np.empty((2, 0))
    if block.weight is not None:
        even = even[(even >= 0) & (even < len(block.seen))]
        weights, weight_extremes = block.weight[even[block.seen[even]]], _extremes(block.weight, block.seen)
    tallies = [_tally(sky, block.seen, nside, pixels[0]) for sky in block.maps]
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):  # from weights that will be refused
        if reading.is_pattern and block.weight is not None:
            hits = block.weight[block.weight > 0]
            sums.update(hit=len(hits), inverse_hits=np.sum(1 / hits.astype(float)))
        power = _probe(block, nside, pixels)
    return _Part(sums, digests, tallies, weights.astype(float), weight_extremes, power)


def _tally(values: np.ndarray, seen: np.ndarray, nside: int, first: int) -> _Tally:
    extremes, values = _extremes(values, seen), values if seen.all() else np.where(seen, values, np.nan)
    suspects = {0.0, float(extremes[0].min(initial=np.inf)), float(extremes[1].max(initial=-np.inf))}
    counts = {value: int(np.count_nonzero(values == value)) for value in suspects}
    return _Tally(
        Sample(*(_picked(values, chosen - first) for chosen in sampled_pixels(nside))), extremes, counts
    )


def _joined(tallies: Sequence[_Tally]) -> _Tally:
    samples, extremes, counts = zip(*tallies, strict=True)
    sample, both = Sample(*(np.sum(each, axis=0) for each in zip(*samples, strict=True))), np.hstack(extremes)
    suspects = (0.0, both.min(), both.max()) if both.size else ()
    return _Tally(sample, both, {value: sum(own.get(value, 0) for own in counts) for value in suspects})


def _picked(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return np.where((chosen >= 0) & (chosen < len(values)), values.take(chosen, mode="clip"), 0).astype(float)


def _extremes(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The least and the greatest (2, quantum) in each quantum that is seen, which no chunking changes."""
    starts, is_whole = np.arange(0, len(values), PIXEL_QUANTUM), seen.all()
    found = [
        function.reduceat(values if is_whole else np.where(seen, values, other), starts)
        for function, other in ((np.minimum, np.inf), (np.maximum, -np.inf))
    ]
    return np.array(found, float)[:, found[0] <= found[1]]


def _probe(block: PixelBlock, nside: int, pixels: Span) -> np.ndarray:
    stretches = 12 * nside**2 // _PROBE_LENGTH
    starts = np.arange(0, stretches, stretches // _PROBES | 1) * _PROBE_LENGTH
    probes = starts[(starts >= pixels[0]) & (starts < pixels[1]), None] - pixels[0] + np.arange(_PROBE_LENGTH)
    probes = probes[block.seen[probes].all(axis=1)]
    values = np.atleast_2d(block.values)[0, probes].astype(float)
    variance = 1 if block.weight is None else np.mean(1 / block.weight[probes].astype(float), axis=1)
    return np.array(
        [np.mean(np.diff(values, n) ** 2, axis=1) / gain / variance for n, gain in DIFFERENCES.items()]
    )


def _quiet_share(steps: np.ndarray, noise: np.ndarray) -> float:
    """From the power in first and in sixth differences, over the stated noise's."""
    usual = np.quantile(steps, 0.8)
    flat, between = np.mean((steps < _QUIET * usual) & (noise < 0.1)), np.mean(steps < 0.1 * usual)
    return float(flat) if flat > between / 2 else 0.0  # a foreground alone fades through every level


def _summarise(
    sources: str,
    sentinels: Sentinels,
    nside: int,
    noise_scale: float,
    is_sampled: bool,
    splits: int,
    parts: list[Any],
    complaints: list[str],
) -> Summary | InputError:
    if error := next((part for part in parts if isinstance(part, InputError)), None):
        return error
    sums = {name: sum(part.sums[name] for part in parts) for name in parts[0].sums}
    hit, inverse_hits = sums.pop("hit"), sums.pop("inverse_hits")
    weight_scale = float((inverse_hits / hit if hit else 1) / noise_scale)
    weights, weight_extremes, power = (
        np.hstack([getattr(part, name) for part in parts]) for name in ("weights", "weight_extremes", "power")
    )
    tallies, more = [_joined(own) for own in zip(*(part.tallies for part in parts), strict=True)], sentinels
    for sample, extremes, counts in tallies:
        even, following = (values[~np.isnan(sample.even)] for values in sample[:2])
        more = more_sentinels(
            more,
            Census(
                sums["seen"],
                even,
                following,
                extremes,
                counts,
                weights,
                weight_extremes[0],
                weight_scale,
                is_sampled,
            ),
        )
    sample = Sample(*(np.mean(each, axis=0) for each in zip(*(own.sample for own in tallies), strict=True)))
    steps = np.array([own.sample.even - own.sample.following for own in tallies])
    by_stokes = steps.reshape(splits, -1, steps.shape[1]).swapaxes(0, 1)
    known = np.ravel([own.sample.even for own in tallies])
    known = known[~np.isnan(known)]
    too_good = min(_WEIGHT_RANGE * np.median(weights), ABSURD) if len(weights) else ABSURD
    absurd = int(np.count_nonzero(weight_extremes[1] >= too_good))
    is_judged = power.shape[1] >= 8 and not absurd and np.isfinite(weight_scale)
    return {
        **{name: int(count) for name, count in sums.items()},
        "absurd": absurd,
        "blank": [bool(own.extremes.size and not np.ptp(own.extremes)) for own in tallies],
        "marks": asdict(sentinels),
        "more_marks": asdict(more),
        "sources": sources,
        "content": content_of([part.digests for part in parts]),
        "complaints": list(filter(None, complaints)),
        "glimpse": np.packbits(~np.isnan(sample.glimpse)).tobytes().hex(),
        "weight_scale": weight_scale,
        "roughness": np.sqrt(np.median(power, axis=1) * weight_scale).tolist() if is_judged else None,
        "quiet": _quiet_share(*power * weight_scale) if is_judged else 0.0,
        "faded": faded_share(sample.even, sample.following, weights),
        "unequal_sky": any(map(unequal_sky, by_stokes)),
        "noise_in_difference": noise_in_difference(by_stokes[0]),
        "usual_noise": float((weight_scale * (np.median(weights) if len(weights) else 1)) ** -0.5)
        if is_judged
        else None,
        "rms": math.hypot(*known) / math.sqrt(len(known) or 1),
        "good_weight": good_weight(weights) * weight_scale if len(weights) else None,
        "rim_weight": rim_weight(weights) * weight_scale if len(weights) else 0.0,
        "trends": trends(nside, sample.even),
        "disorder": disorder(sample.triples),
    }
