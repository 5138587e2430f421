"""A first pass over a channel's input maps, which writes nothing. Checks and later stages use its summary:

seen, negative, zero_variance, fractional, absurd   counts of pixels
sources         a key of the channel's maps, but for the pixels of arrays
content         a digest of the pixels, if some are in arrays; files are known by their times
cut_checksum    equal for channels that have the same cut
glimpse         in hexadecimal, a bit for each of a few thousand directions: is it seen?
weight_scale    turns the weights that `read_block` gives into 1 / variance
roughness       the rms of first and of sixth differences along rings, over what the stated noise
                alone would give; None if too little is seen
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.keys import key_of
from daskmem.engine.products import Summary
from daskmem.engine.tasks import task
from daskmem.errors import InputError
from daskmem.kernels.modes import Span, spans
from daskmem.kernels.rings import containing_pixels
from daskmem.stages.inputs.maps import Block, block_digests, content_of, has_arrays, read_block, sources_for
from daskmem.stages.job import ChannelMaps, NoiseForm

_PROBE_LENGTH, _PROBES = 32, 384  # stretches of pixels in which the noise is measured
_DIFFERENCES = {1: 2, 6: 924}  # order: what it multiplies the variance of white noise by
_GLIMPSE_NSIDE = 16
ABSURD = 1e26  # beyond any sky or weight, in any unit that is accepted


class _Part(NamedTuple):
    sums: dict[str, Any]
    digests: bytes
    glimpse: np.ndarray
    power: np.ndarray  # (order of difference, probe)


def scan(channel: ChannelMaps, pixel_chunk: int) -> Delayed:
    """The summary; or the InputError, as a value, so that one broken file does not hide the next."""
    hashed = has_arrays(channel)
    parts = [
        task(_scan_block, channel.noise_form, channel.nside, hashed, pixels, **sources_for(channel, pixels))
        for pixels in spans(12 * channel.nside**2, pixel_chunk)
    ]
    return task(_summarise, key_of(channel), channel.noise_scale, parts=parts)


def still_holds(found: Summary, channel: ChannelMaps) -> bool:
    """Whether an earlier scan is known to be of these maps without reading them."""
    return found.get("sources") == key_of(channel) and not has_arrays(channel)


def _scan_block(
    form: NoiseForm, nside: int, hashed: bool, pixels: Span, **sources: Any
) -> _Part | InputError:
    try:
        block = read_block(form, pixels, **sources)
    except InputError as error:
        return error
    cut = np.flatnonzero(~block.seen)
    sums: dict[str, Any] = {**block.counts, "seen": len(block.seen) - len(cut), "hit": 0, "inverse_hits": 0.0}
    sums["cut_checksum"] = int(np.sum((cut + pixels[0] + 1) ** 2 % 1_000_003))
    sums["absurd"] = sum(_too_large(values, block.seen) for values in (block.values, block.weight))
    if sums["absurd"]:
        block.seen[:] = False  # nothing more can be learnt from these numbers
    elif form == "hits" and block.weight is not None:
        hits = block.weight[block.weight > 0]
        sums.update(hit=len(hits), inverse_hits=np.sum(1 / hits.astype(float)))
    glimpsed = _glimpsed_pixels(nside) - pixels[0]
    inside = (glimpsed >= 0) & (glimpsed < len(block.seen))
    digests = block_digests(block) if hashed else b""
    return _Part(
        sums, digests, inside & block.seen[np.where(inside, glimpsed, 0)], _probe(block, nside, pixels)
    )


def _too_large(values: np.ndarray | None, seen: np.ndarray) -> int:
    if values is None or max(values.max(), -values.min()) < ABSURD:
        return 0
    return int(np.count_nonzero(seen & (np.abs(values) >= ABSURD)))


@lru_cache
def _glimpsed_pixels(nside: int) -> np.ndarray:
    return containing_pixels(_GLIMPSE_NSIDE, (0, 12 * _GLIMPSE_NSIDE**2), nside)


def _probe(block: Block, nside: int, pixels: Span) -> np.ndarray:
    stretches = 12 * nside**2 // _PROBE_LENGTH
    starts = np.arange(0, stretches, stretches // _PROBES | 1) * _PROBE_LENGTH
    probes = starts[(starts >= pixels[0]) & (starts < pixels[1]), None] - pixels[0] + np.arange(_PROBE_LENGTH)
    probes = probes[block.seen[probes].all(axis=1)]
    values = block.values[probes].astype(float)
    variance = 1 if block.weight is None else np.mean(1 / block.weight[probes].astype(float), axis=1)
    return np.array(
        [np.mean(np.diff(values, n) ** 2, axis=1) / gain / variance for n, gain in _DIFFERENCES.items()]
    )


def _summarise(sources: str, noise_scale: float, parts: list[Any]) -> Summary | InputError:
    if error := next((part for part in parts if isinstance(part, InputError)), None):
        return error
    sums = {name: sum(part.sums[name] for part in parts) for name in parts[0].sums}
    hit, inverse_hits = sums.pop("hit"), sums.pop("inverse_hits")
    weight_scale = float((inverse_hits / hit if hit else 1) / noise_scale)
    power = np.hstack([part.power for part in parts])
    return {
        **{name: int(count) for name, count in sums.items()},
        "sources": sources,
        "content": content_of([part.digests for part in parts]),
        "glimpse": np.packbits(np.any([part.glimpse for part in parts], axis=0)).tobytes().hex(),
        "weight_scale": weight_scale,
        "roughness": np.sqrt(np.median(power, axis=1) * weight_scale).tolist()
        if power.shape[1] >= 8
        else None,
    }
