"""The weights of every cell."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from daskmem.engine.products import Product, Sealed
from daskmem.engine.recipes import in_one_task
from daskmem.io.store.layout import whole
from daskmem.kernels.local.pooling import Weights, pooled_weights
from daskmem.stages.context import Context
from daskmem.stages.local.bands import needlets
from daskmem.stages.local.calibration import gain_errors
from daskmem.stages.local.cells import band_cells, local_path, read_cells


def cell_weights(context: Context) -> list[Product]:
    """cell_weights/<field>: T (band, zone, tint, channel), leftover, variance and bias."""
    job = context.job
    axes = {
        **({"part": 2} if job.spin else {}),
        "band": len(needlets(context)),
        "zone": job.zones,
        "tint": 2,
    }
    layouts = {
        "T": whole(**axes, channel=len(job.channels)),
        **dict.fromkeys(Weights._fields[1:], whole(**axes)),
    }
    return [
        Product(
            local_path(context, "cell_weights", field),
            in_one_task,
            layouts,
            _pool,
            [band_cells(part, field) for part in context.parts],
            context.mixing[:, field],
            gain_errors(context),
        )
        for field in job.local
    ]


def _pool(parts: list[list[Sealed]], mixing: np.ndarray, gain_errors: np.ndarray) -> dict[str, Any]:
    found: list[Weights] = []
    for channels, alike in itertools.groupby(
        zip(*parts, strict=True), lambda band: band[0].summary["channels"]
    ):
        cells = [list(map(read_cells, part)) for part in zip(*alike, strict=True)]
        pooled = pooled_weights(cells, mixing[channels], gain_errors[channels])
        found.append(pooled._replace(weights=pooled.weights @ np.eye(len(mixing))[channels]))
    joined = (np.concatenate(values, axis=1) for values in zip(*found, strict=True))
    return dict(zip(("T", *Weights._fields[1:]), joined, strict=True))


def own_weights(context: Context, field: int) -> Sealed:
    """This part's share of that product."""
    pooled = context[local_path(context, "cell_weights", field)]
    return replace(pooled, arrays={name: context.own(array) for name, array in pooled.arrays.items()})
