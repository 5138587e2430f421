"""Maps of the spectral parameters, from their components' first moments."""

import numpy as np

from daskmem.engine import Product
from daskmem.engine.recipes import pixel_by_pixel
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span
from daskmem.sky.fields import Field, with_parameters
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.estimates.errors import map_errors
from daskmem.stages.footprint.cut import footprint
from daskmem.stages.footprint.footprint import Footprint
from daskmem.stages.outputs.synthesis import field_maps
from daskmem.stages.per_mode.fit import fitted_parameters
from daskmem.stages.stage import Context, Fitting, stage

_DETECTION = 5  # an amplitude this many errors above zero is detected
_MAPS = field_maps(DATA)


@stage("synthesis", "parameters/{}", _MAPS, map_errors, fitted_parameters, footprint, when="mapped_moments")
def parameter_maps(context: Fitting) -> list[Product]:
    """T (pixel), p0 + first moment / amplitude; NaN if not detected."""
    job, fitted = context.job, {name: entry["value"] for name, entry in fitted_parameters(context).items()}
    errors = dict(zip(job.field_names, map_errors(context), strict=True))
    return [_parameter_map(context, moment, errors) for moment in with_parameters(job.mapped_moments, fitted)]


def _parameter_map(context: Context, moment: Field, errors: dict[str, float]) -> Product:
    job = context.job
    amplitude, first = (_MAPS(context, name)["T"] for name in (moment.component, moment.name))
    # Below this amplitude, either it is not detected or the parameter's error exceeds its natural spread.
    least = max(
        _DETECTION * errors[moment.component],
        errors[moment.name] / moment.law.parameters[moment.parameter].spread,
    )
    centre, sky = getattr(moment.law, moment.parameter), footprint(context)
    inputs = job.nside, job.map_dtype, _divide, amplitude, first, centre, least, sky, job.nside
    return context.product(moment.parameter_name, pixel_by_pixel, *inputs)


def _divide(
    amplitude: StoredArray,
    moment: StoredArray,
    centre: float,
    least: float,
    sky: Footprint,
    nside: int,
    pixels: Span,
) -> np.ndarray:
    values, first = amplitude.span(pixels), moment.span(pixels)
    if values.ndim > 1:  # along the direction of polarisation
        values, first = (size := np.hypot(*values)), np.sum(first * values, axis=0) / np.maximum(size, 1e-30)
    detected = (values > least) & sky.wholly_seen(nside, pixels)
    return centre + first / np.where(detected, values, np.nan)
