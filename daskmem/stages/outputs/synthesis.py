"""Maps in the store: of the fields, of the channels' residuals, and of spectral parameters."""

import math
from functools import partial, reduce

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product, Sealed
from daskmem.engine.recipes import pixel_by_pixel
from daskmem.engine.tasks import barrier, task
from daskmem.engine.transforms import map_recipe
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.reading import group
from daskmem.kernels.sphere.modes import Span, spans
from daskmem.sky.beams import for_spin, gaussian_beam
from daskmem.sky.fields import Field
from daskmem.stages.channels.alm import all_parts
from daskmem.stages.context import Context, by_part
from daskmem.stages.footprint.cut import Cut, coarsest_cut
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
    job, residuals = context.job, [part["solution"]["residual"] for part in context.parts]
    smoothing = for_spin(gaussian_beam(residual_fwhm(job), job.top(job.residual_nside)), job.spin)
    return [
        *field_maps(context, "fields", final_solution(context)),
        *(field_maps(context, "half_differences", "half_difference") if job.split.any() else []),
        *(
            _map(job, group("residuals", c.name), residuals, i, smoothing, job.residual_nside)
            for i, c in enumerate(job.channels)
        ),
    ]


def field_maps(context: Context, parent: str, source: str) -> list[Product]:
    """From the alm in the product `source`, which holds all parts or is there for each."""
    job, whole = context.job, context.get(source)
    alm = by_part(whole["T"], job.spin) if whole else [part[source]["T"] for part in context.parts]
    return [
        _map(job, group(parent, field.name), alm, row, job.output_window, job.nside)
        for row, field in enumerate(job.fields)
        if field.name in job.mapped
    ]


def _map(job: Job, path: str, parts: list[StoredArray], row: int, window: np.ndarray, nside: int) -> Product:
    read = all_parts([partial(part.span, row=row) for part in parts])
    window = window[: max(np.flatnonzero(window > 1e-20)[-1], job.spin) + 1]
    single = job.map_dtype == np.float32  # nothing amplifies its rounding any more
    return Product(path, map_recipe, read, job.lmax, window, nside, job.map_dtype, single, job.spin)


def parameter_maps(context: Context) -> list[Product]:
    """parameters/<component>_<parameter>: T (pixel), p0 + first moment / amplitude; NaN if not detected."""
    fields, moments = context.fields, [field.name for field in context.job.mapped_moments]
    errors = dict(zip([field.name for field in fields], map_errors(context), strict=True))
    return [_parameter_map(context, field, errors) for field in fields if field.name in moments]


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
    values, first = amplitude.span(pixels), moment.span(pixels)
    if values.ndim > 1:  # along the direction of polarisation
        values, first = (size := np.hypot(*values)), np.sum(first * values, axis=0) / np.maximum(size, 1e-30)
    detected = values > floor
    if cut:
        detected &= cut.at(nside, pixels)
    return centre + first / np.where(detected, values, np.nan)


def confidence_maps(context: Context) -> list[Product]:
    """confidence/<field>: a local field's `noise` and `total` error, NaN in the cut, and `trusted`.

    One map serves for both Q and U.
    """
    return [
        Product(
            local_path(context, "confidence", field),
            _confidence,
            [part[local_path(context, "local_errors", field)] for part in context.parts],
            coarsest_cut(context),
            context.job.nside,
        )
        for field in context.job.local
    ]


def _confidence(draft: Draft, errors: list[Sealed], cut: Cut | None, nside: int) -> Delayed:
    out = {
        name: draft.array(name, draft.plan.map_layout(nside, errors[0][name].dtype))
        for name in ("noise", "total", "trusted")
    }
    return barrier(
        [task(_regrid, errors, cut, nside, out, pixels) for pixels in draft.plan.pixel_spans(nside)]
    )


def _regrid(
    errors: list[Sealed], cut: Cut | None, nside: int, out: dict[str, StoredArray], pixels: Span
) -> None:
    seen = cut.at(nside, pixels) if cut else True
    found = at_centres_of([own[name] for name in out for own in errors], nside, pixels)
    for (name, target), (start, stop) in zip(out.items(), spans(len(found), len(errors)), strict=True):
        if name == "trusted":
            target.put(pixels, np.all(found[start:stop], axis=0) & seen)
        else:
            rms = reduce(np.hypot, found[start:stop]) / math.sqrt(len(errors))
            target.put(pixels, np.where(seen, rms, np.nan))
