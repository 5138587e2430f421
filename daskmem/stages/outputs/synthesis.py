"""Maps in the store: of the fields, and of the channels' residuals."""

import math
from functools import cache, partial

import numpy as np

from daskmem.engine import Product, Reader
from daskmem.engine.streaming import all_parts
from daskmem.engine.transforms import map_recipe
from daskmem.sky.beams import for_spin, gaussian_beam
from daskmem.stages.channels.map_set import DATA, MapSet
from daskmem.stages.coupled.separator import CoupledSeparator
from daskmem.stages.footprint.own import own_footprint
from daskmem.stages.job import Job
from daskmem.stages.per_mode.separator import PerModeSeparator
from daskmem.stages.stage import Context, Fitting, Stage, stage

LAST_SEPARATOR = CoupledSeparator  # of the chain, and so the one whose fields are the answer
_SOLUTION = PerModeSeparator.on(DATA).stage
_FIELDS = {"data": "fields/{}", "differences": "half_differences/{}", "given": "fields/{}"}


def residual_fwhm(job: Job) -> float:
    """Residual maps too coarse for lmax are smoothed, to 1% at their highest l, so that they do not ring."""
    top = job.residual_top
    return 0.0 if top == job.lmax else 60 * math.degrees(math.sqrt(16 * math.log(2) * math.log(100)) / top)


def cut_short(window: np.ndarray, spin: int) -> np.ndarray:
    """Up to the last l at which anything is left of it."""
    return window[: max(np.flatnonzero(window > 1e-20)[-1], spin) + 1]


@cache
def field_maps(maps: MapSet) -> Stage:
    """T (pixel), with the output beam."""
    fields = LAST_SEPARATOR.on(maps).fields

    @maps.stage("synthesis", _FIELDS, fields)
    def products(context: Context) -> list[Product]:
        job, parts = context.job, [fields(part) for part in context.parts]
        return [
            _map(context, name, [part[name] for part in parts], job.output_window, job.nside)
            for name in job.field_names
            if name in job.mapped
        ]

    return products


@stage("synthesis", "residuals/{}", _SOLUTION, own_footprint)
def residual_maps(context: Fitting) -> list[Product]:
    """T (pixel). A channel with a footprint of its own has NaN outside it."""
    job, parts = context.job, [_SOLUTION(part)["residual"].rows() for part in context.parts]
    smoothing = for_spin(gaussian_beam(residual_fwhm(job), job.residual_top), job.spin)
    named = zip(job.channel_names, *parts, strict=True)
    seen = [
        partial(own_footprint(context, number).centres_seen, job.residual_nside) if job.has_regions else None
        for number in range(len(job.channels))
    ]
    return [
        _map(context, name, alm, smoothing, job.residual_nside, own)
        for (name, *alm), own in zip(named, seen, strict=True)
    ]


def _map(
    context: Context,
    name: str,
    parts: list[Reader],
    window: np.ndarray,
    nside: int,
    seen: Reader | None = None,
) -> Product:
    job, read = context.job, all_parts(parts)
    window = cut_short(window, job.spin)
    single = job.map_dtype == np.float32  # nothing amplifies its rounding any more
    return context.product(
        name, map_recipe, read, job.lmax, window, nside, job.map_dtype, single, job.spin, seen
    )
