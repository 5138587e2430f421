"""The maps that `apply` is given, under the cut and weights of a finished run."""

import uuid
from dataclasses import replace

import numpy as np
from dask.delayed import Delayed

from daskmem.base.errors import InputError
from daskmem.engine import Draft, Product, barrier, task
from daskmem.io.maps.sources import Source
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.channels.levels import OFFSET_TERMS, levels
from daskmem.stages.channels.map_set import MapSet
from daskmem.stages.channels.ring_sums import ring_sums
from daskmem.stages.channels.stored import StoredChannel, stored_channels
from daskmem.stages.ingest.blocks import has_arrays
from daskmem.stages.ingest.sentinels import ABSURD
from daskmem.stages.ingest.splits import mean_of
from daskmem.stages.job import SkyMaps
from daskmem.stages.stage import Context, stage, view


@stage("maps", "other_maps", stored_channels, ring_sums)
def _given_maps(context: Context) -> list[Product]:
    """An array for each channel, by its number. The summary has their levels."""
    job, maps = context.job, [channel.maps for channel in context.job.channels]
    run = [
        own.with_sky(own.sky, ring_sums(context, name).summary)
        for own, name in zip(stored_channels(context), job.channel_names, strict=True)
    ]
    # Only reading them would tell arrays apart, so they are never taken for ones seen before.
    once = uuid.uuid4().hex if any(map(has_arrays, maps)) else ""
    inputs = maps, run, OFFSET_TERMS[job.subtract], job.has_means, bool(job.coupled_iterations)
    return [context.product("", _copy_all, *inputs, once)]


def _copy_all(
    draft: Draft,
    maps: list[SkyMaps],
    run: list[StoredChannel],
    terms: int,
    with_mean: bool,
    own_cuts: bool,
    _: str,
) -> Delayed:
    channels, copied = [], []
    for number, (other, channel) in enumerate(zip(maps, run, strict=True)):
        out = draft.array(str(number), draft.plan.map_layout(other.nside, other.dtype, channel.spin))
        fixed = other.name, other.to_unit, channel, own_cuts, out
        chunks = draft.plan.pixel_spans(other.nside)
        copied.append(
            barrier([task(_copy, *fixed, p, skies=[s.for_task(p) for s in other.skies]) for p in chunks])
        )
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


def _copy(
    name: str,
    factor: float,
    run: StoredChannel,
    own_cut: bool,
    out: StoredArray,
    pixels: Span,
    skies: list[Source],
) -> None:
    """With NaN outside the footprint, or outside the `own_cut` of the run's channel."""
    values = mean_of([sky.read(pixels) for sky in skies])
    seen = run.observed(pixels) if own_cut else run.footprint.seen(pixels)
    if not max(values.max(), -values.min()) < ABSURD and np.any(seen & ~(np.abs(values) < ABSURD)):
        raise InputError(
            f"channel {name!r}: {skies[0]} has no value in pixels that the run used; are zeros meant?"
        )
    values = values if factor == 1 else values * factor
    out.put(pixels, values if seen.all() else np.where(seen, values, np.nan))


@view(stored_channels, _given_maps)
def _given(context: Context) -> list[StoredChannel]:
    copied = _given_maps(context)
    return [
        own.with_sky(copied[str(number)], copied.summary["levels"][number])
        for number, own in enumerate(stored_channels(context))
    ]


GIVEN = MapSet("given", _given, _given)
