"""The weights of every cell."""

import itertools
from typing import Any

import numpy as np

from daskmem.engine.products import Product, Sealed
from daskmem.engine.recipes import in_one_task
from daskmem.io.layout import whole
from daskmem.kernels.pooling import Weights, pooled_weights
from daskmem.stages.context import Context
from daskmem.stages.local.bands import needlets
from daskmem.stages.local.calibration import gain_errors
from daskmem.stages.local.cells import band_cells, local_path, read_cells


def cell_weights(context: Context) -> list[Product]:
    """cell_weights/<field>: T (band, zone, tint, channel), leftover, variance and foreground."""
    job = context.job
    axes = {"band": len(needlets(context)), "zone": job.zones, "tint": 2}
    layouts = {
        "T": whole(**axes, channel=len(job.channels)),
        "leftover": whole(**axes),
        "variance": whole(**axes),
        "foreground": whole(**axes),
    }
    return [
        Product(
            local_path(context, "cell_weights", field),
            in_one_task,
            layouts,
            _pool,
            band_cells(context, field),
            context.mixing[:, field],
            gain_errors(context),
        )
        for field in job.local
    ]


def _pool(bands: list[Sealed], mixing: np.ndarray, gain_errors: np.ndarray) -> dict[str, Any]:
    found: list[Weights] = []
    for channels, alike in itertools.groupby(bands, lambda band: band.summary["channels"]):
        pooled = pooled_weights([read_cells(band) for band in alike], mixing[channels], gain_errors[channels])
        found.append(pooled._replace(weights=pooled.weights @ np.eye(len(mixing))[channels]))
    return dict(zip(("T", *Weights._fields[1:]), map(np.concatenate, zip(*found, strict=True)), strict=True))
