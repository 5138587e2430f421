"""Each local field's cells, and the weights of every one."""

from dataclasses import replace
from typing import Any

import numpy as np

from daskmem.engine import Product, Sealed, in_one_task
from daskmem.io.store.layout import whole
from daskmem.kernels.local.pooling import Weights
from daskmem.kernels.local.zones import DIVISIONS
from daskmem.stages.footprint.regions import regions_of
from daskmem.stages.local.bands import band_maps, band_shares
from daskmem.stages.local.calibration import gain_errors, gains, local_response
from daskmem.stages.local.cells import CELL_NEEDS, cells_product
from daskmem.stages.local.pools import Pools
from daskmem.stages.needlets import needlets
from daskmem.stages.stage import Context, Fitting, local_stage, stage, view


@stage(
    "cells",
    "cells/{}",
    needlets,
    band_maps,
    band_shares,
    local_response,
    *CELL_NEEDS,
    when="local",
    per="part",
)
def cells(context: Fitting) -> list[Product]:
    job, division = context.job, DIVISIONS[context.job.spin]._replace(zones=context.job.zones)
    bands = [(j, band_maps(context, j), band) for j, band in enumerate(needlets(context))]
    return [
        cells_product(
            context,
            f"{field} {j}",
            maps,
            band_shares(context, j),
            band,
            local_response(context, field),
            division,
        )
        for j, maps, band in reversed(bands)
        for field in job.local_names
    ]


@view(cells, needlets)
def band_cells(context: Fitting, field: str) -> list[Sealed]:
    return [cells(context, f"{field} {j}") for j in range(len(needlets(context)))]


@local_stage(
    "cleaning", "cell_weights/{}", band_cells, local_response, gain_errors, gains, regions_of, per="spin"
)
def _cell_weights(context: Fitting, field: str) -> Product:
    """T (any region, band, zone, tint, channel), leftover, variance and bias. E and B are pooled together.

    With laws to deproject, the summary has each band's mean `noise`, and its `free_noise` without them.
    """
    job, parts = context.job, [band_cells(part, field) for part in context.parts]
    regions = regions_of(context)
    axes = {
        **({"part": 2} if job.spin else {}),
        **regions.axis,
        "band": len(parts[0]),
        "zone": job.zones,
        "tint": 2,
    }
    layouts = {"T": whole(**axes, channel=len(job.channels))}
    layouts |= dict.fromkeys(Weights._fields[1:], whole(**axes))
    laws = job.deprojected[field].mixing if field in job.deprojected else np.empty((len(job.channels), 0))
    pools = Pools(
        parts, regions, local_response(context, field), gain_errors(context), laws * gains(context)[:, None]
    )
    return context.product(field, in_one_task, layouts, _weigh, pools)


def _weigh(pools: Pools) -> dict[str, Any]:
    found: dict[str, Any] = dict(zip(("T", *Weights._fields[1:]), pools.weights, strict=True))
    if pools.nulled.size:
        free = replace(pools, nulled=pools.nulled[:, :0])
        found |= {"noise": pools.mean_noise(), "free_noise": free.mean_noise()}
    return found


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
