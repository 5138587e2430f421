"""The stages of `apply`. The context's job has the other maps, and its products are the finished run's."""

import uuid
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from dask.delayed import Delayed

from daskmem.base.errors import InputError
from daskmem.engine.products import Draft, Product
from daskmem.engine.tasks import barrier, task
from daskmem.io.maps.sources import Source
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.channels.levels import OFFSET_TERMS, levels
from daskmem.stages.channels.stored import StoredChannel
from daskmem.stages.context import Context, RunStage, each_part, each_side
from daskmem.stages.coupled.solver import coupled_product
from daskmem.stages.ingest.maps import has_arrays
from daskmem.stages.ingest.sentinels import ABSURD
from daskmem.stages.job import ChannelMaps
from daskmem.stages.outputs.map_files import Map, field_map, map_files
from daskmem.stages.outputs.synthesis import field_maps, final_solution
from daskmem.stages.passage import alm_product, fields_product, local_products
from daskmem.stages.per_mode.solve import ModeProblem


def _other_maps(context: Context) -> list[Product]:
    """other_maps: an array for each channel, by its number. Its summary has their levels."""
    job = context.job
    maps, channels = [c.maps for c in job.channels], [StoredChannel.of(context, c) for c in job.channels]
    # Only reading them would tell arrays apart, so they are never taken for ones seen before.
    once = uuid.uuid4().hex if any(map(has_arrays, maps)) else ""
    inputs = maps, channels, OFFSET_TERMS[job.subtract], bool(job.local), bool(job.coupled_iterations)
    return [Product("other_maps", _copy_all, *inputs, once)]


def _copy_all(
    draft: Draft,
    maps: list[ChannelMaps],
    run: list[StoredChannel],
    terms: int,
    with_mean: bool,
    own_cuts: bool,
    _: str,
) -> Delayed:
    channels, copied = [], []
    for number, (other, channel) in enumerate(zip(maps, run, strict=True)):
        out = draft.array(str(number), draft.plan.map_layout(other.nside, other.dtype, channel.spin))
        fixed = other.name, other.to_unit, channel.sky if own_cuts else channel.seen, out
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
    name: str, factor: float, cut: StoredArray | None, out: StoredArray, pixels: Span, skies: list[Source]
) -> None:
    """`cut` is a mask, or a map with NaN where it is cut."""
    read = [sky.read(pixels) for sky in skies]
    values = read[0] if len(read) == 1 else read[0] / 2 + read[1] / 2
    seen = np.True_ if cut is None else kept if (kept := cut.span(pixels)).dtype == bool else ~np.isnan(kept)
    if not max(values.max(), -values.min()) < ABSURD and np.any(seen & ~(np.abs(values) < ABSURD)):
        raise InputError(
            f"channel {name!r}: {skies[0]} has no value in pixels that the run used; are zeros meant?"
        )
    values = values if factor == 1 else values * factor
    out.put(pixels, values if cut is None else np.where(seen, values, np.nan))


def _channels(context: Context) -> list[StoredChannel]:
    other = context["other_maps"]
    return [
        StoredChannel.of(context, channel).with_sky(other[str(number)], other.summary["levels"][number])
        for number, channel in enumerate(context.job.channels)
    ]


def _per_mode(context: Context) -> list[Product]:
    if context.job.coupled_iterations:
        return []
    return [fields_product(context, "solution", "other_alm", context.get("other_local"))]


def _coupled(context: Context) -> list[Product]:
    if not context.job.coupled_iterations:
        return []
    parts = [ModeProblem.of(part, part.own_rows("other_alm")) for part in context.parts]
    return [coupled_product(context, "coupled", parts, _channels(context))]


def _maps(context: Context) -> Iterator[Map]:
    return (field_map(context, field) for field in context.job.fields if field.name in context.job.mapped)


STAGES: list[tuple[str, RunStage]] = [
    ("maps", each_side(_other_maps)),
    ("transforms", each_side(lambda context: [alm_product(context, "other_alm", _channels(context))])),
    ("cleaning", each_part(lambda context: local_products(context, "other_local", "other_alm"))),
    ("solve", each_part(_per_mode)),
    ("solve", each_side(_coupled)),
    ("synthesis", each_side(lambda context: field_maps(context, "fields", final_solution(context)))),
    ("files", lambda sides: map_files(sides, _maps)),
]
KEPT = ("solution", "coupled", "fields", "files")  # of what those make
