"""Copying the channels' input maps to the store."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.base.errors import InputError
from daskmem.engine import Draft, Product, Summary, barrier, task
from daskmem.engine.transforms import put_seen
from daskmem.io.maps.sources import FileSource
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.ingest.blocks import (
    Reading,
    block_digests,
    content_of,
    has_arrays,
    planned,
    read_block,
    sources_for,
)
from daskmem.stages.ingest.native import NativeSky, mark_valid, native_grid
from daskmem.stages.ingest.resampling import resampled
from daskmem.stages.ingest.sentinels import Sentinels
from daskmem.stages.ingest.splits import half_difference, mean_of
from daskmem.stages.job import ChannelMaps, Resampling, Setup
from daskmem.stages.stage import Fitting, stage

_COMBINED = {"T": mean_of, "half_difference": half_difference}


@dataclass(frozen=True)
class ScannedMaps:
    """A channel's maps, and what the first pass over them found."""

    maps: ChannelMaps
    found: Summary

    def fingerprint(self) -> Any:
        """The rest of the scan follows from these."""
        return self.maps, self.found["content"]


@stage("maps", "maps/{}")
def stored_maps(context: Fitting) -> list[Product]:
    """T (pixel), with NaN where cut; any inverse_variance, anisotropy, half_difference and native_valid."""
    job = context.job
    return [
        context.product(
            c.name,
            _copy_maps,
            ScannedMaps(c.maps, job.scans[c.name]),
            job.spin,
            job.resampling if c.maps.is_resampled else None,
        )
        for c in job.channels
    ]


def require_unchanged(jobs: Iterable[Setup]) -> None:
    """Raise if an input file was written to while it was being read."""
    for source in (source for job in jobs for channel in job.channels for source in channel.maps.sources):
        if isinstance(source, FileSource):
            source.require_unchanged()


def _copy_maps(draft: Draft, scanned: ScannedMaps, spin: int, how: Resampling | None) -> Delayed:
    channel, found, layout = scanned.maps, scanned.found, partial(draft.plan.map_layout, scanned.maps.nside)
    kinds = {"T": channel.dtype, "inverse_variance": channel.noise and channel.noise.dtype}
    kinds["half_difference"] = channel.dtype if channel.has_splits else None
    kinds["anisotropy"] = kinds["inverse_variance"] if found["anisotropic"] else None
    out = {
        name: draft.array(name, layout(dtype, spin * (name != "inverse_variance")))
        for name, dtype in kinds.items()
        if dtype is not None
    }
    reading = Reading(channel.noise_form, channel.is_pattern, Sentinels(**found["marks"]))
    skies = {name: out.pop(name) for name in _COMBINED if name in out and how}
    out |= {"seen": draft.scratch(layout(bool))} if how else {}
    copies = [
        task(
            _copy,
            reading,
            found["weight_scale"],
            has_arrays(channel),
            out,
            span,
            **sources_for(channel, span),
        )
        for span in draft.plan.pixel_spans(channel.nside)
    ]
    copied = planned(draft.plan, channel, task(_confirm, channel.name, found, digests=copies))
    if not how:
        return copied
    valid, marked = mark_valid(draft, channel, reading)
    native = NativeSky(channel.skies, valid, found["seen"] < 12 * channel.nside**2)
    ready, seen = barrier([copied, marked]), out["seen"].span
    written = [
        resampled(draft, native, _COMBINED[name], how, channel.dtype, partial(put_seen, seen, target), ready)
        for name, target in skies.items()
    ]
    return task(dict, found | {"native_grid": native_grid(channel.skies[0])}, after=written)


def _copy(
    reading: Reading,
    weight_scale: float,
    hashed: bool,
    out: dict[str, StoredArray],
    pixels: Span,
    **sources: Any,
) -> bytes:
    block = read_block(reading, pixels, **sources)
    digests = block_digests(block) if hashed else b""
    if not block.seen.all():
        block.values[..., ~block.seen] = np.nan
    out["T" if "T" in out else "seen"].put(pixels, block.values if "T" in out else block.seen)
    if block.weight is not None:
        out["inverse_variance"].put(pixels, np.multiply(block.weight, weight_scale, out=block.weight))
    if block.anisotropy is not None and "anisotropy" in out:
        out["anisotropy"].put(pixels, block.anisotropy)
    if "half_difference" in out:
        out["half_difference"].put(pixels, np.where(block.seen, half_difference(block.skies), np.nan))
    return digests


def _confirm(name: str, found: Summary, digests: list[bytes]) -> Summary:
    if content_of(digests) != found["content"]:
        raise InputError(
            f"channel {name!r}: an array gave other values when it was read again; compute it first, and "
            "leave it alone during the run"
        )
    return found
