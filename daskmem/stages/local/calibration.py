"""Fitting the channels' relative gains, in one band of their own."""

from typing import Any

import numpy as np

from daskmem.engine.products import Product, Sealed
from daskmem.engine.recipes import in_one_task
from daskmem.kernels.gains import UNMEASURED_SIGMA, fit_gains
from daskmem.kernels.needlets import Needlet, cosine_windows, reach_of
from daskmem.kernels.zones import DEFAULT_ZONES
from daskmem.stages.context import Context
from daskmem.stages.local.bands import band_product, needlet_of
from daskmem.stages.local.cells import cells_product, read_cells

_TOP = 400  # so the band holds the first acoustic peak
_NAME = "gains"


def _band(context: Context) -> Needlet:
    top = max(min(reach_of(context.job.windows), _TOP), 4)
    return needlet_of(context, cosine_windows([top // 4, top // 2, top], top)[-2][: context.job.lmax + 1])


def gain_band(context: Context) -> list[Product]:
    return [band_product(context, _NAME, _band(context))] if context.job.fit_gains else []


def gain_cells(context: Context) -> list[Product]:
    if not context.job.fit_gains:
        return []
    return [
        cells_product(context, f"cells/{_NAME}", _NAME, _band(context), context.job.cmb_mixing, DEFAULT_ZONES)
    ]


def gains(context: Context) -> list[Product]:
    """gains: no arrays. Its summary has each channel's value and sigma, and whether it was measured."""
    if not context.job.fit_gains:
        return []
    return [Product("gains", in_one_task, {}, _fit, context[f"cells/{_NAME}"], context.job.cmb_mixing)]


def _fit(product: Sealed, mixing: np.ndarray) -> dict[str, Any]:
    covariance, noise, modes = (values[-2:].reshape(4, *values.shape[2:]) for values in read_cells(product))
    band = np.array(product.summary["channels"])
    used = mixing[band] > 0  # far up the Wien tail it underflows
    covariance, noise = (np.average(v, axis=0, weights=modes + 1e-30) for v in (covariance, noise))
    # The four faintest cells overlap, so they have about half the modes of their sum.
    fit = fit_gains(covariance[np.ix_(used, used)], noise[used], modes.sum() / 2, mixing[band[used]])
    found = np.ones(len(mixing)), np.full(len(mixing), UNMEASURED_SIGMA), np.zeros(len(mixing), bool)
    for values, fitted in zip(found, fit, strict=True):
        values[band[used]] = fitted
    return {name: values.tolist() for name, values in zip(("value", "sigma", "measured"), found, strict=True)}


def has_gain_errors(context: Context) -> bool:
    """Whether gains were fitted, and the data showed a need for them."""
    fitted = context.get("gains")
    return fitted is not None and any(value != 1 for value in fitted.summary["value"])
