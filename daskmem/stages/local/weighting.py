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
from daskmem.stages.local.calibration import gain_errors, local_response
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


@local_stage("cleaning", "cell_weights/{}", band_cells, local_response, gain_errors, per="spin")
def _cell_weights(context: Fitting, field: str) -> Product:
    """T (band, zone, tint, channel), leftover, variance and bias. E and B are pooled together."""
    job, parts = context.job, [band_cells(part, field) for part in context.parts]
    axes = {**({"part": 2} if job.spin else {}), "band": len(parts[0]), "zone": job.zones, "tint": 2}
    layouts = {"T": whole(**axes, channel=len(job.channels))}
    layouts |= dict.fromkeys(Weights._fields[1:], whole(**axes))
    inputs = parts, local_response(context, field), gain_errors(context)
    return context.product(field, in_one_task, layouts, _pool, *inputs)


def _pool(parts: list[list[Sealed]], mixing: np.ndarray, gain_errors: np.ndarray) -> dict[str, Any]:
    found: list[Weights] = []
    for channels, alike in itertools.groupby(
        zip(*parts, strict=True), lambda band: band[0].summary["channels"]
    ):
        own = [list(map(read_cells, part)) for part in zip(*alike, strict=True)]
        pooled = pooled_weights(own, mixing[channels], gain_errors[channels])
        found.append(pooled._replace(weights=pooled.weights @ np.eye(len(mixing))[channels]))
    joined = (np.concatenate(values, axis=1) for values in zip(*found, strict=True))
    return dict(zip(("T", *Weights._fields[1:]), joined, strict=True))


@view(_cell_weights)
def cell_weights(context: Context, field: str) -> Sealed:
    """This part's share of that product."""
    pooled = _cell_weights(context, field)
    return replace(pooled, arrays={name: context.own(array) for name, array in pooled.arrays.items()})
