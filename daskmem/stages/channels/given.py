"""The maps that `apply` is given, under the cut and weights of a finished run."""

import uuid
from dataclasses import replace
from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.base.errors import InputError
from daskmem.engine import Draft, Product, Sealed, Writer, barrier, task
from daskmem.io.maps.sources import Source
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.channels.levels import OFFSET_TERMS, levels
from daskmem.stages.channels.map_set import MapSet
from daskmem.stages.channels.ring_sums import ring_sums
from daskmem.stages.channels.stored import StoredChannel, stored_channels
from daskmem.stages.ingest.blocks import has_arrays
from daskmem.stages.ingest.maps import stored_maps
from daskmem.stages.ingest.native import NativeSky, native_grid
from daskmem.stages.ingest.resampling import resampled
from daskmem.stages.ingest.sentinels import ABSURD
from daskmem.stages.ingest.splits import mean_of
from daskmem.stages.job import Resampling, SkyMaps
from daskmem.stages.stage import Context, stage, view


@stage("maps", "other_maps", stored_channels, ring_sums, stored_maps)
def _given_maps(context: Context) -> list[Product]:
    """An array for each channel, by its number. The summary has their levels."""
    job, maps = context.job, [channel.maps for channel in context.job.channels]
    run = [
        own.with_sky(own.sky, ring_sums(context, name).summary)
        for own, name in zip(stored_channels(context), job.channel_names, strict=True)
    ]
    # Only reading them would tell arrays apart, so they are never taken for ones seen before.
    once = uuid.uuid4().hex if any(map(has_arrays, maps)) else ""
    natives = [_native(own, stored_maps(context, own.name)) if own.is_resampled else None for own in maps]
    inputs = (
        maps,
        natives,
        job.resampling,
        run,
        OFFSET_TERMS[job.subtract],
        job.has_means,
        bool(job.coupled_iterations),
    )
    return [context.product("", _copy_all, *inputs, once)]


def _native(maps: SkyMaps, run: Sealed) -> NativeSky:
    """It has the holes that the run's map had, if that came on the same grid."""
    valid = run["native_valid"] if run.summary.get("native_grid") == native_grid(maps.skies[0]) else None
    return NativeSky(maps.skies, valid, run.summary["seen"] < 12 * maps.nside**2)


def _copy_all(
    draft: Draft,
    maps: list[SkyMaps],
    natives: list[NativeSky | None],
    how: Resampling,
    run: list[StoredChannel],
    terms: int,
    with_mean: bool,
    own_cuts: bool,
    _: str,
) -> Delayed:
    channels, copied = [], []
    for number, (other, native, channel) in enumerate(zip(maps, natives, run, strict=True)):
        out = draft.array(str(number), draft.plan.map_layout(other.nside, other.dtype, channel.spin))
        write, chunks = (
            partial(_write, other.to_unit, channel, own_cuts, out),
            draft.plan.pixel_spans(other.nside),
        )
        fixed = other.name, channel, own_cuts, None if native else write
        last = barrier([task(_copy, *fixed, p, skies=[s.for_task(p) for s in other.skies]) for p in chunks])
        copied.append(resampled(draft, native, mean_of, how, other.dtype, write, last) if native else last)
        channels.append(channel.with_sky(out))
    known = np.array([np.pad(channel.offsets, (0, 4 - len(channel.offsets))) for channel in run], float)
    known[:, :terms] = 0  # those were fitted, and will be again
    if known.any():
        fits = [levels(draft.plan, c, 4, False, after) for c, after in zip(channels, copied, strict=True)]
        found = np.array([own["offsets"] for own in draft.compute(task(dict, levels=fits))["levels"]])
        known = np.hstack(
            [known[:, part] * _are_there(known[:, part], found[:, part]) for part in np.s_[:1, 1:]]
        )
        channels = [replace(c, offsets=tuple(own.tolist())) for c, own in zip(channels, known, strict=True)]
        copied = [barrier([])] * len(channels)
    return task(
        dict,
        levels=[
            levels(draft.plan, c, terms, with_mean, after) for c, after in zip(channels, copied, strict=True)
        ],
    )


def _are_there(known: np.ndarray, found: np.ndarray) -> bool:
    """Whether most of these maps hold the monopole, or the solar dipole, that the run took out of its own."""
    size = np.sum(known**2, axis=1)
    return bool(
        size.any() and np.median(np.abs(np.sum(known * found, axis=1)[size > 0] / size[size > 0] - 1)) < 0.5
    )


def _used(run: StoredChannel, own_cut: bool, pixels: Span) -> np.ndarray:
    """The footprint, or all outside the `own_cut` of the run's channel."""
    return run.observed(pixels) if own_cut else run.footprint.seen(pixels)


def _copy(
    name: str, run: StoredChannel, own_cut: bool, write: Writer | None, pixels: Span, skies: list[Source]
) -> None:
    """A map that is to be resampled is only checked."""
    values = mean_of([sky.read(pixels) for sky in skies])
    if not max(values.max(), -values.min()) < ABSURD and np.any(
        _used(run, own_cut, pixels) & ~(np.abs(values) < ABSURD)
    ):
        raise InputError(
            f"channel {name!r}: {skies[0]} has no value in pixels that the run used; are zeros meant?"
        )
    if write:
        write(pixels, values)


def _write(
    factor: float, run: StoredChannel, own_cut: bool, out: StoredArray, pixels: Span, values: np.ndarray
) -> None:
    values, seen = values if factor == 1 else values * factor, _used(run, own_cut, pixels)
    out.put(pixels, values if seen.all() else np.where(seen, values, np.nan))


@view(stored_channels, _given_maps)
def _given(context: Context) -> list[StoredChannel]:
    copied = _given_maps(context)
    return [
        own.with_sky(copied[str(number)], copied.summary["levels"][number])
        for number, own in enumerate(stored_channels(context))
    ]


GIVEN = MapSet("given", _given, _given)
