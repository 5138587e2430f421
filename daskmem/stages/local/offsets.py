"""A local field's monopole and dipole.

It has none, but the part of it outside a cut has. So there they are taken from the data, as far as the
data can be believed: maps also hold zero levels, and dipoles of their own.
"""

from typing import Any

import numpy as np

from daskmem.engine import Product, Reader, Sealed, in_one_task, read_rows
from daskmem.kernels.linear import split_by_response, whitener
from daskmem.kernels.local.needlets import Needlet
from daskmem.kernels.local.pooling import mean_over_tints
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.filling.fill import alm_of
from daskmem.stages.footprint.cut import footprint
from daskmem.stages.footprint.regions import Regions, regions_of
from daskmem.stages.local.calibration import local_response
from daskmem.stages.local.cells import read_cells
from daskmem.stages.local.weighting import band_cells, cell_weights
from daskmem.stages.needlets import needlets
from daskmem.stages.stage import Fitting, local_stage

_ROOM = 3  # times the cut's share of the sky, times the field's rms at low l
_NEEDS = alm_of(DATA), footprint, needlets, local_response, band_cells, cell_weights, regions_of


@local_stage("cleaning", "local_offsets/{}", *_NEEDS)
def local_offsets(context: Fitting, field: str) -> Product:
    """No arrays. The summary has, for l = 0 and 1, whether it is `kept`.

    Also as rms in the map: what the weights `found`, the `doubt` in that, and the field's own at low l.
    """
    data = alm_of(DATA)(context), context.job.windows, local_response(context, field), needlets(context)[:3]
    fitted = band_cells(context, field)[0], cell_weights(context, field), regions_of(context)
    return context.product(field, in_one_task, {}, _judge, *data, *fitted, 1 - footprint(context).fraction)


def _judge(
    data: list[Reader],
    windows: np.ndarray,
    mixing: np.ndarray,
    bands: list[Needlet],
    cells: Sealed,
    stored: Sealed,
    regions: Regions,
    cut: float,
) -> dict[str, Any]:
    """It goes by the widest region."""
    places, pooled = (
        list(regions.among(bands[0].channels).channels[0]),
        {n: regions.by_region(a[:])[0] for n, a in stored.arrays.items()},
    )
    lmax, channels, noise = len(windows) - 1, [bands[0].channels[i] for i in places], bands[0].noise[places]
    if not (channels and windows[:2, channels].all()):  # they were filtered away
        return {"kept": [False] * 2, "found": [0.0] * 2, "doubt": [0.0] * 2, "own": 1.0}
    alm = read_rows(data, (0, lmax + 2))[channels][:, [0, 1, lmax + 1]] / windows[[0, 1, 1]][:, channels].T

    def rms(mixes: np.ndarray) -> np.ndarray:
        return np.sqrt(np.sum(np.abs(mixes @ alm) ** 2, axis=0) @ [[1, 0], [0, 1], [0, 2]] / (4 * np.pi))

    found = rms(mean_over_tints(pooled["T"])[:1, -1][:, channels])
    own = np.sqrt(
        sum(
            variance[-1, 0]
            * band.spectrum_of_unit_variance()
            @ (2 * np.arange(band.top + 1) + 1)
            / (4 * np.pi)
            for band, variance in zip(bands, pooled["variance"], strict=False)
        )
    )
    # The weights leave as much more here than in the first band as the channels' differences are larger.
    first, doubt = read_cells(cells, 0, places), np.zeros(2)
    if len(channels) > 1:
        covariance, leftover = (
            np.average(values, axis=(0, 1), weights=first.modes + 1e-30)
            for values in (first.covariance, pooled["leftover"][0])
        )
        differences = split_by_response(mixing[channels], noise)[1]
        whitened = whitener(differences @ (covariance + np.diag(noise)) @ differences.T) @ differences
        doubt = np.sqrt(leftover / len(differences)) * rms(whitened)
    kept = (found < _ROOM * cut * own) & (doubt < cut * own)
    return {"kept": kept.tolist(), "found": found.tolist(), "doubt": doubt.tolist(), "own": float(own)}
