"""Maps in the store: of the fields, of the channels' residuals, and of spectral parameters."""

import math
from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product, Sealed
from daskmem.engine.recipes import pixel_by_pixel
from daskmem.engine.tasks import barrier, task
from daskmem.engine.transforms import map_recipe
from daskmem.io.arrays import StoredArray
from daskmem.io.store import group
from daskmem.kernels.modes import Span
from daskmem.sky.beams import gaussian_beam
from daskmem.sky.fields import Field
from daskmem.stages.context import Context
from daskmem.stages.inputs.cut import Cut, coarsest_cut
from daskmem.stages.job import Job
from daskmem.stages.local.cells import local_path
from daskmem.stages.per_mode.estimates import map_errors
from daskmem.stages.regrid import at_centres_of

DETECTION = 5  # an amplitude this many errors above zero is detected


def final_solution(context: Context) -> str:
    """The product that holds the alm of the answer."""
    return "coupled" if context.job.coupled_iterations else "solution"


def residual_fwhm(job: Job) -> float:
    """Residual maps too coarse for lmax are smoothed, to 1% at their highest l, so that they do not ring."""
    top = job.top(job.residual_nside)
    return 0.0 if top == job.lmax else 60 * math.degrees(math.sqrt(16 * math.log(2) * math.log(100)) / top)


def output_maps(context: Context) -> list[Product]:
    """fields/<field>, residuals/<channel>, and with splits half_differences/<field>: T (pixel)."""
    job, residual = context.job, context["solution"]["residual"]
    smoothing = gaussian_beam(residual_fwhm(job), job.top(job.residual_nside))
    return [
        *field_maps(job, "fields", context[final_solution(context)]),
        *field_maps(job, "half_differences", context.get("half_difference")),
        *(
            _map(job, group("residuals", c.name), residual, i, smoothing, job.residual_nside)
            for i, c in enumerate(job.channels)
        ),
    ]


def field_maps(job: Job, parent: str, alm: Sealed | None) -> list[Product]:
    return [
        _map(job, group(parent, field.name), alm["T"], row, job.output_window, job.nside)
        for row, field in enumerate(job.fields)
        if alm
    ]


def _map(job: Job, path: str, source: StoredArray, row: int, window: np.ndarray, nside: int) -> Product:
    read, window = partial(source.span, row=row), window[: np.flatnonzero(window > 1e-20)[-1] + 1]
    return Product(path, map_recipe, read, job.lmax, window, nside, job.map_dtype, job.single)


def parameter_maps(context: Context) -> list[Product]:
    """parameters/<component>_<parameter>: T (pixel), p0 + first moment / amplitude; NaN if not detected."""
    fields = context.fields
    errors = dict(zip([field.name for field in fields], map_errors(context), strict=True))
    return [_parameter_map(context, field, errors) for field in fields if field.order == 1]


def _parameter_map(context: Context, moment: Field, errors: dict[str, float]) -> Product:
    job = context.job
    amplitude, first = (context[group("fields", name)]["T"] for name in (moment.component, moment.name))
    # Below this amplitude, either it is not detected or the parameter's error exceeds its natural spread.
    floor = max(
        DETECTION * errors[moment.component],
        errors[moment.name] / moment.law.parameters[moment.parameter].spread,
    )
    centre, cut = getattr(moment.law, moment.parameter), coarsest_cut(context)
    inputs = job.nside, job.map_dtype, _divide, amplitude, first, centre, floor, cut, job.nside
    return Product(group("parameters", moment.parameter_name), pixel_by_pixel, *inputs)


def _divide(
    amplitude: StoredArray,
    moment: StoredArray,
    centre: float,
    floor: float,
    cut: Cut | None,
    nside: int,
    pixels: Span,
) -> np.ndarray:
    values = amplitude.span(pixels)
    detected = values > floor
    if cut:
        detected &= cut.at(nside, pixels)
    return centre + moment.span(pixels) / np.where(detected, values, np.nan)


def confidence_maps(context: Context) -> list[Product]:
    """confidence/<field>: a local field's `noise` and `total` error, NaN in the cut, and `trusted`."""
    return [
        Product(
            local_path(context, "confidence", field),
            _confidence,
            context[local_path(context, "local_errors", field)],
            coarsest_cut(context),
            context.job.nside,
        )
        for field in context.job.local
    ]


def _confidence(draft: Draft, errors: Sealed, cut: Cut | None, nside: int) -> Delayed:
    out = {
        name: draft.array(name, draft.plan.map_layout(nside, errors[name].dtype))
        for name in ("noise", "total", "trusted")
    }
    return barrier(
        [task(_regrid, errors, cut, nside, out, pixels) for pixels in draft.plan.pixel_spans(nside)]
    )


def _regrid(errors: Sealed, cut: Cut | None, nside: int, out: dict[str, StoredArray], pixels: Span) -> None:
    seen = cut.at(nside, pixels) if cut else True
    for (name, target), values in zip(
        out.items(), at_centres_of([errors[name] for name in out], nside, pixels), strict=True
    ):
        target.put(pixels, np.where(seen, values, False if name == "trusted" else np.nan))
