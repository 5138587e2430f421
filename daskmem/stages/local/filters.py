"""A local field's weights as a linear filter, which serves for any set of maps."""

from dataclasses import dataclass

import numpy as np

from daskmem.engine import Product, in_one_task
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.local.needlets import by_multipole, over_windows
from daskmem.kernels.local.pooling import mean_over_tints
from daskmem.stages.local.bands import needlets
from daskmem.stages.local.offsets import local_offsets
from daskmem.stages.local.weighting import cell_weights, cells
from daskmem.stages.stage import Context, Fitting, local_stage, view


@local_stage("cleaning", "local_filters/{}", needlets, cell_weights, local_offsets)
def _filters(context: Fitting, field: str) -> Product:
    """All that `LocalFilter` holds but the cells' places, padded with zeros."""
    job, bands, weights = context.job, needlets(context), cell_weights(context, field)["T"][:]
    # One set of weights for each band is applied to the alm, exactly. That of a middling zone serves best.
    tints = mean_over_tints(weights)
    common = tints[:, max(job.zones - 2, 0)]
    by_l = by_multipole(bands, common, job.lmax)
    by_l[:2] = np.outer(local_offsets(context, field).summary["kept"], tints[0, -1])
    sizes = {"band": len(bands), "channel": len(job.channels), "ell": job.lmax + 1}
    gain, undo = np.zeros(tuple(sizes.values())), np.zeros((len(bands), job.lmax + 1))
    for j, band in enumerate(bands):
        gain[j, list(band.channels), : band.top + 1], undo[j, : band.top + 1] = band.gain, band.undo
    layouts = {
        "common": whole(channel=len(job.channels), ell=job.lmax + 1),
        "cells": whole(band=len(bands), zone=job.zones, tint=2, channel=len(job.channels)),
        "gain": whole(**sizes),
        "undo": whole(band=len(bands), ell=job.lmax + 1),
    }
    values = {
        "common": over_windows(by_l, job.windows).T,
        "cells": weights - common[:, None, None],
        "gain": gain,
        "undo": undo,
        "bands": [[band.top, band.nside, list(band.channels)] for band in bands],
    }
    return context.product(field, in_one_task, layouts, dict, values)


@dataclass(frozen=True)
class BandFilter:
    """What a band's cells add to the common weights. It holds none of the field, nor do its errors."""

    nside: int
    channels: list[int]
    gain: np.ndarray  # (these channels, l): from alm to band maps
    undo: np.ndarray  # (l)
    weights: np.ndarray  # (zone, 2, these channels)
    places: StoredArray


@dataclass(frozen=True)
class LocalFilter:
    common: np.ndarray  # (channel, l)
    bands: list[BandFilter]


@view(_filters, cells)
def local_filter(context: Context, field: str) -> LocalFilter:
    stored, bands = _filters(context, field), []
    common, weights, gain, undo = (stored[name][:] for name in ("common", "cells", "gain", "undo"))
    for j, (top, nside, channels) in enumerate(stored.summary["bands"]):
        by_l, places = (
            (gain[j, channels, : top + 1], undo[j, : top + 1]),
            cells(context, f"{field} {j}")["places"],
        )
        bands.append(BandFilter(nside, channels, *by_l, weights[j][..., channels], places))
    return LocalFilter(common, bands)
