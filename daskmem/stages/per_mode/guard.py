"""A check of the model's CMB against a blind one, from the cross-spectra alone."""

from typing import Any

import numpy as np

from daskmem.engine.products import Product, Sealed
from daskmem.engine.recipes import in_one_task
from daskmem.kernels.blind import gaps
from daskmem.stages.context import Context
from daskmem.stages.inputs.cross_spectra import is_clear_of_edges, mask_coupling
from daskmem.stages.inputs.pixel_sums import white_noise
from daskmem.stages.per_mode.estimates import Linearisation


def guard(context: Context) -> list[Product]:
    """guard: no arrays. Its summary has the gap in each octave of l."""
    job = context.job
    field = next((i for i, field in enumerate(job.fields) if field.kind == "cmb"), None)
    if field is None or field in job.local:
        return []
    inputs = context["cross_spectra"], Linearisation.of(context), white_noise(context), field
    given = job.windows, context.mixing[:, field], job.output_window * is_clear_of_edges(context)
    return [Product("guard", in_one_task, {}, _compare, *inputs, *given)]


def _compare(
    cross_spectra: Sealed,
    linear: Linearisation,
    white: np.ndarray,
    field: int,
    windows: np.ndarray,
    mixing: np.ndarray,
    output_window: np.ndarray,
) -> dict[str, Any]:
    gain, noise, coupling = linear.model["gain"][:], linear.model["noise"][:], mask_coupling(cross_spectra)
    modelled = gain @ gain.mT
    if coupling:  # which mixes multipoles, and so puts some CMB in the differences of unlike beams
        cmb = gain[:, :, field, None] * gain[:, None, :, field]
        modelled += coupling.couple(cmb.reshape(len(cmb), -1)).reshape(cmb.shape) - cmb
        noise = coupling.couple_noise(noise, white)
    modelled += np.where(np.isfinite(noise), noise, 0)[:, :, None] * np.eye(len(mixing))
    solve = linear.solve()
    weights, fraction = solve.filter()[:, field], coupling.sky_fraction if coupling else None
    found = gaps(
        cross_spectra["TT"][:],
        modelled,
        weights,
        windows,
        mixing,
        solve.error_power()[:, field],
        output_window,
        fraction,
    )
    return {"gaps": [gap._asdict() for gap in found]}
