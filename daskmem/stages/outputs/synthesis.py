"""Maps in the store: of the fields, of the channels' residuals, and of spectral parameters."""

import math
from functools import partial

import numpy as np

from daskmem.engine.products import Product
from daskmem.engine.recipes import pixel_by_pixel
from daskmem.engine.transforms import map_recipe
from daskmem.io.arrays import StoredArray
from daskmem.io.store import group
from daskmem.kernels.modes import Span
from daskmem.sky.beams import gaussian_beam
from daskmem.sky.fields import Field
from daskmem.stages.context import Context
from daskmem.stages.inputs.cut import seen_array
from daskmem.stages.inputs.maps import resample_seen
from daskmem.stages.job import Job
from daskmem.stages.per_mode.estimates import map_errors

DETECTION = 5  # an amplitude this many errors above zero is detected


def final_solution(context: Context) -> str:
    """The product that holds the alm of the answer."""
    return "coupled" if context.job.coupled_iterations else "solution"


def residual_fwhm(job: Job) -> float:
    """Residual maps too coarse for lmax are smoothed, to 1% at their highest l, so that they do not ring."""
    top = job.top(job.residual_nside)
    return 0.0 if top == job.lmax else 60 * math.degrees(math.sqrt(16 * math.log(2) * math.log(100)) / top)


def output_maps(context: Context) -> list[Product]:
    """fields/<field> and residuals/<channel>: T (pixel)."""
    job = context.job

    def product(path: str, source: StoredArray, row: int, window: np.ndarray, nside: int) -> Product:
        window = window[: np.flatnonzero(window > 1e-20)[-1] + 1]
        return Product(
            path, map_recipe, partial(source.span, row=row), job.lmax, window, nside, job.map_dtype
        )

    alm, residual = context[final_solution(context)]["T"], context["solution"]["residual"]
    smoothing = gaussian_beam(residual_fwhm(job), job.top(job.residual_nside))
    return [
        *(
            product(group("fields", f.name), alm, i, job.output_window, job.nside)
            for i, f in enumerate(job.fields)
        ),
        *(
            product(group("residuals", c.name), residual, i, smoothing, job.residual_nside)
            for i, c in enumerate(job.channels)
        ),
    ]


def parameter_maps(context: Context) -> list[Product]:
    """parameters/<component>_<parameter>: T (pixel), p0 + first moment / amplitude; NaN if not detected."""
    fields = context.job.fields
    errors = dict(zip([field.name for field in fields], map_errors(context), strict=True))
    return [_parameter_map(context, field, errors) for field in fields if field.order == 1]


def _parameter_map(context: Context, moment: Field, errors: dict[str, float]) -> Product:
    job, coarsest = context.job, context.job.input_nsides[0]
    amplitude, first = (context[group("fields", name)]["T"] for name in (moment.component, moment.name))
    # Below this amplitude, either it is not detected or the parameter's error exceeds its natural spread.
    floor = max(
        DETECTION * errors[moment.component],
        errors[moment.name] / moment.law.parameters[moment.parameter].spread,
    )
    centre, cut = getattr(moment.law, moment.parameter), (seen_array(context, coarsest), coarsest, job.nside)
    inputs = job.nside, job.map_dtype, _divide, amplitude, first, centre, floor, cut
    return Product(group("parameters", moment.parameter_name), pixel_by_pixel, *inputs)


def _divide(
    amplitude: StoredArray,
    moment: StoredArray,
    centre: float,
    floor: float,
    cut: tuple[StoredArray | None, int, int],
    pixels: Span,
) -> np.ndarray:
    values = amplitude.span(pixels)
    detected = values > floor
    if (seen := cut[0]) is not None:
        detected &= resample_seen(seen.span, cut[1], cut[2], pixels)
    return centre + moment.span(pixels) / np.where(detected, values, np.nan)
