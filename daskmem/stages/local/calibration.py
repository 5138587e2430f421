"""Fitting the channels' relative gains, in bands of their own."""

from typing import Any

import numpy as np

from daskmem.engine import Product, Sealed, in_one_task
from daskmem.io.store.layout import whole
from daskmem.kernels.linear import prior_factor
from daskmem.kernels.local.gains import Measurement, fit_gains
from daskmem.kernels.local.needlets import Needlet, gain_windows
from daskmem.kernels.local.zones import DIVISIONS
from daskmem.stages.footprint.regions import Regions, regions_of, survey_regions
from daskmem.stages.local.bands import BAND_NEEDS, band_product
from daskmem.stages.local.cells import CELL_NEEDS, cells_product, faint_cells, read_cells
from daskmem.stages.needlets import needlets_of
from daskmem.stages.shares import shares_in
from daskmem.stages.stage import Context, Fitting, stage, view


@view(needlets_of)
def _bands(context: Fitting) -> list[Needlet]:
    return needlets_of(context, gain_windows(context.job.windows))


_SHARES = shares_in(_bands, "shares/gains{}", "fit_gains")


@stage("gains", "bands/gains{}", _bands, *BAND_NEEDS, when="fit_gains")
def _band_maps(context: Fitting) -> list[Product]:
    """Polarisation's gains are measured on E, and serve B too."""
    return [band_product(context.parts[0], number, band) for number, band in enumerate(_bands(context))]


@stage("gains", "cells/gains{}", _bands, _band_maps, _SHARES, *CELL_NEEDS, when="fit_gains")
def _cells(context: Fitting) -> list[Product]:
    return [
        cells_product(
            context,
            number,
            _band_maps(context, number),
            _SHARES(context, number),
            band,
            context.job.cmb_mixing,
            DIVISIONS[0],
        )
        for number, band in enumerate(_bands(context))
    ]


@stage("gains", "gains", _bands, _cells, regions_of, survey_regions, when="fit_gains")
def fitted_gains(context: Fitting) -> list[Product]:
    """covariance. The summary has each channel's value and sigma, and whether it was measured."""
    count, cells = len(context.job.channels), [_cells(context, j) for j in range(len(_bands(context)))]
    layouts = {"covariance": whole(channel=count, other_channel=count)}
    skies = regions_of(context), survey_regions(context)
    inputs = cells, *skies, context.job.cmb_mixing, context.job.needs_gains
    return [context.product("", in_one_task, layouts, _fit, *inputs)]


def _fit(
    bands: list[Sealed], regions: Regions, used: list[int], mixing: np.ndarray, is_needed: bool
) -> dict[str, Any]:
    """Regions that have the same channels in a band have measured the same sky, and count once."""
    measured = []
    for band in bands:
        places = regions.among(band.summary["channels"]).channels
        distinct = {places[region]: region for region in used if places[region]}
        measured += [_of_faint_sky(band, region, own) for own, region in distinct.items()]
    found = fit_gains(measured, mixing, is_needed)._asdict()
    return {name: values if name == "covariance" else values.tolist() for name, values in found.items()}


def _of_faint_sky(band: Sealed, region: int, places: tuple[int, ...]) -> Measurement:
    covariance, noise, modes = faint_cells(read_cells(band, region, places))
    covariance, noise = (np.average(v, axis=0, weights=modes + 1e-30) for v in (covariance, noise))
    return Measurement(np.array(band.summary["channels"])[list(places)], covariance, noise, modes.sum() / 2)


@view(fitted_gains)
def gains(context: Context) -> np.ndarray:
    """(channel); 1 unless they were fitted, and the data showed a need for them."""
    if not context.has(fitted_gains):
        return np.ones(len(context.job.channels))
    return np.array(fitted_gains(context).summary["value"])


@view(gains, fitted_gains)
def gain_errors(context: Context, doubted: bool = False) -> np.ndarray:
    """(channel, any): a root of the covariance of what is still wrong with them.

    It is empty unless there was such a need, or the user `doubted` them.
    """
    if not doubted and np.all(gains(context) == 1):
        return np.empty((len(context.job.channels), 0))
    return prior_factor(fitted_gains(context)["covariance"][:])


@view(gains)
def local_response(context: Fitting, field: str) -> np.ndarray:
    """(channel): what one unit of a local field reads as."""
    return context.job.mixing[:, context.job.field_names.index(field)] * gains(context)
