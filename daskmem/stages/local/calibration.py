"""Fitting the channels' relative gains, in bands of their own."""

from typing import Any

import numpy as np

from daskmem.engine.products import Product, Sealed
from daskmem.engine.recipes import in_one_task
from daskmem.io.store.layout import whole
from daskmem.kernels.linear import prior_factor
from daskmem.kernels.local.gains import Measurement, fit_gains
from daskmem.kernels.local.needlets import Needlet, gain_windows
from daskmem.kernels.local.zones import DIVISIONS
from daskmem.stages.context import Context
from daskmem.stages.local.bands import band_product
from daskmem.stages.local.cells import cells_product, read_cells
from daskmem.stages.noise.needlets import needlets_of


def _bands(context: Context) -> dict[str, Needlet]:
    bands = needlets_of(context, gain_windows(context.job.windows)) if context.job.fit_gains else []
    return {f"gains{number}": band for number, band in enumerate(bands)}


def gain_bands(context: Context) -> list[Product]:
    return [band_product(context, name, band) for name, band in _bands(context).items()]


def gain_cells(context: Context) -> list[Product]:
    return [
        cells_product(context, f"cells/{name}", name, band, context.job.cmb_mixing, DIVISIONS[0])
        for name, band in _bands(context).items()
    ]


def gains(context: Context) -> list[Product]:
    """gains: covariance. Its summary has each channel's value and sigma, and whether it was measured."""
    layouts = {
        "covariance": whole(channel=len(context.job.channels), other_channel=len(context.job.channels))
    }
    cells = [context[f"cells/{name}"] for name in _bands(context)]
    return (
        [Product("gains", in_one_task, layouts, _fit, cells, context.job.cmb_mixing)]
        if context.job.fit_gains
        else []
    )


def _fit(bands: list[Sealed], mixing: np.ndarray) -> dict[str, Any]:
    found = fit_gains([_of_faint_sky(band) for band in bands], mixing)._asdict()
    return {name: values if name == "covariance" else values.tolist() for name, values in found.items()}


def _of_faint_sky(band: Sealed) -> Measurement:
    covariance, noise, modes = (values[-2:].reshape(4, *values.shape[2:]) for values in read_cells(band))
    covariance, noise = (np.average(v, axis=0, weights=modes + 1e-30) for v in (covariance, noise))
    # The four faintest cells overlap, so they have about half the modes of their sum.
    return Measurement(np.array(band.summary["channels"]), covariance, noise, modes.sum() / 2)


def has_gain_errors(context: Context) -> bool:
    """Whether gains were fitted, and the data showed a need for them."""
    fitted = context.get("gains")
    return fitted is not None and any(value != 1 for value in fitted.summary["value"])


def gain_errors(context: Context, doubted: bool = False) -> np.ndarray:
    """(channel, any): a root of the covariance of what is still wrong with them.

    It is empty unless there was such a need, or the user `doubted` them.
    """
    if not (doubted or has_gain_errors(context)):
        return np.empty((len(context.job.channels), 0))
    return prior_factor(context["gains"]["covariance"][:])
