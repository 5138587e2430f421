"""Each local field's cells, and the weights of every one."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from daskmem.engine import Product, Sealed, in_one_task
from daskmem.io.store.layout import whole
from daskmem.kernels.local.pooling import Weights, pooled_weights
from daskmem.kernels.local.zones import DIVISIONS
from daskmem.stages.local.bands import band_maps, needlets
from daskmem.stages.local.calibration import gain_errors, gains, local_response
from daskmem.stages.local.cells import CELL_NEEDS, cells_product, read_cells
from daskmem.stages.stage import Context, Fitting, local_stage, stage, view


@stage("cells", "cells/{}", needlets, band_maps, local_response, *CELL_NEEDS, when="local", per="part")
def cells(context: Fitting) -> list[Product]:
    job, division = context.job, DIVISIONS[context.job.spin]._replace(zones=context.job.zones)
    bands = [(j, band_maps(context, j), band) for j, band in enumerate(needlets(context))]
    return [
        cells_product(context, f"{field} {j}", maps, band, local_response(context, field), division)
        for j, maps, band in reversed(bands)
        for field in job.local_names
    ]


@view(cells, needlets)
def band_cells(context: Fitting, field: str) -> list[Sealed]:
    return [cells(context, f"{field} {j}") for j in range(len(needlets(context)))]


@local_stage("cleaning", "cell_weights/{}", band_cells, local_response, gain_errors, gains, per="spin")
def _cell_weights(context: Fitting, field: str) -> Product:
    """T (band, zone, tint, channel), leftover, variance and bias. E and B are pooled together.

    With laws to deproject, the summary has each band's mean `noise`, and its `free_noise` without them.
    """
    job, parts = context.job, [band_cells(part, field) for part in context.parts]
    axes = {**({"part": 2} if job.spin else {}), "band": len(parts[0]), "zone": job.zones, "tint": 2}
    layouts = {"T": whole(**axes, channel=len(job.channels))}
    layouts |= dict.fromkeys(Weights._fields[1:], whole(**axes))
    laws = job.deprojected[field].mixing if field in job.deprojected else np.empty((len(job.channels), 0))
    inputs = parts, local_response(context, field), gain_errors(context), laws * gains(context)[:, None]
    return context.product(field, in_one_task, layouts, _weigh, *inputs)


def _weigh(
    parts: list[list[Sealed]], mixing: np.ndarray, gain_errors: np.ndarray, nulled: np.ndarray
) -> dict[str, Any]:
    found = _pool(parts, mixing, gain_errors, nulled)
    if nulled.size:
        free = _pool(parts, mixing, gain_errors, nulled[:, :0])
        found |= {"noise": _mean_noise(parts, found["T"]), "free_noise": _mean_noise(parts, free["T"])}
    return found


def _mean_noise(parts: list[list[Sealed]], weights: np.ndarray) -> list[float]:
    """In each band of the last part, over the seen sky."""
    bands = zip(map(read_cells, parts[-1]), parts[-1], weights[-1], strict=True)
    return [
        float(
            np.average(
                np.sum(own[..., band.summary["channels"]] ** 2 * cells.noise, axis=2),
                weights=cells.modes + 1e-30,
            )
        )
        for cells, band, own in bands
    ]


def _pool(
    parts: list[list[Sealed]], mixing: np.ndarray, gain_errors: np.ndarray, nulled: np.ndarray
) -> dict[str, Any]:
    found: list[Weights] = []
    for channels, alike in itertools.groupby(
        zip(*parts, strict=True), lambda band: band[0].summary["channels"]
    ):
        own = [list(map(read_cells, part)) for part in zip(*alike, strict=True)]
        pooled = pooled_weights(own, mixing[channels], gain_errors[channels], nulled[channels])
        found.append(pooled._replace(weights=pooled.weights @ np.eye(len(mixing))[channels]))
    joined = (np.concatenate(values, axis=1) for values in zip(*found, strict=True))
    return dict(zip(("T", *Weights._fields[1:]), joined, strict=True))


@view(_cell_weights)
def cell_weights(context: Context, field: str) -> Sealed:
    """This part's share of that product."""
    pooled = _cell_weights(context, field)
    return replace(pooled, arrays={name: context.own(array) for name, array in pooled.arrays.items()})


@view(_cell_weights, needlets)
def noise_price(context: Fitting, field: str) -> float:
    """The factor by which deprojection raises the rms noise of this field's map."""
    in_map = (2 * np.arange(context.job.lmax + 1) + 1) * context.job.output_window**2
    shares = [band.spectrum_of_unit_variance() @ in_map[: band.top + 1] for band in needlets(context)]
    summary = _cell_weights(context, field).summary
    return float(np.sqrt(np.dot(shares, summary["noise"]) / np.dot(shares, summary["free_noise"])))
