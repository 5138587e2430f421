"""The weights of every cell, and the field that they give."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product, Sealed
from daskmem.engine.recipes import in_one_task
from daskmem.engine.tasks import barrier, shared, task
from daskmem.engine.transforms import Reader, analysis
from daskmem.io.arrays import StoredArray
from daskmem.io.layout import whole
from daskmem.kernels.modes import Span, multipoles, within
from daskmem.kernels.needlets import Needlet, by_multipole, over_windows
from daskmem.kernels.pooling import Weights, mean_over_tints, pooled_weights
from daskmem.kernels.zones import weighted_sum
from daskmem.stages.context import Context
from daskmem.stages.inputs.alm import alm_readers
from daskmem.stages.local.bands import needlets
from daskmem.stages.local.calibration import gain_errors
from daskmem.stages.local.cells import band_cells, local_path, read_cells


def cell_weights(context: Context) -> list[Product]:
    """cell_weights/<field>: T (band, zone, tint, channel), leftover and variance."""
    job = context.job
    axes = {"band": len(needlets(context)), "zone": job.zones, "tint": 2}
    layouts = {
        "T": whole(**axes, channel=len(job.channels)),
        "leftover": whole(**axes),
        "variance": whole(**axes),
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
    weights, leftover, variance = map(np.concatenate, zip(*found, strict=True))
    return {"T": weights, "leftover": leftover, "variance": variance}


@dataclass(frozen=True)
class _Correction:
    """What a band's weights add to the common ones. It holds none of the field, nor do its errors."""

    maps: StoredArray
    places: StoredArray
    weights: np.ndarray  # (zone, 2, band's channel)

    def span(self, pixels: Span) -> np.ndarray:
        return weighted_sum(self.maps.span(pixels), self.places.span(pixels), self.weights)


def local_alm(context: Context) -> list[Product]:
    """local_alm/<field>: T (mode), with no beam."""
    return [_local_alm(context, field) for field in context.job.local]


def _local_alm(context: Context, field: int) -> Product:
    job, bands, pooled = context.job, needlets(context), context[local_path(context, "cell_weights", field)]
    weights = pooled["T"][:]
    # One set of weights for each band is applied to the alm, exactly. That of a middling zone serves best.
    tints = mean_over_tints(weights)
    common = tints[:, max(job.zones - 2, 0)]
    corrections = [
        _Correction(
            context[f"bands/{j}"]["T"], cells["places"], (weights[j] - common[j])[..., list(band.channels)]
        )
        for j, (band, cells) in enumerate(zip(bands, band_cells(context, field), strict=True))
    ]
    by_l = by_multipole(bands, common, job.lmax)
    by_l[:2] = np.outer(context[local_path(context, "local_offsets", field)].summary["kept"], tints[0, -1])
    inputs = alm_readers(context), over_windows(by_l, job.windows).T.copy(), bands, corrections
    return Product(local_path(context, "local_alm", field), _clean, *inputs)


def _clean(
    draft: Draft,
    data: list[Reader],
    common: np.ndarray,
    bands: list[Needlet],
    corrections: list[_Correction],
) -> Delayed:
    lmax, parts, analysed = common.shape[1] - 1, [], []
    for band, correction in zip(bands, corrections, strict=True):
        parts.append((alm := draft.scratch(draft.plan.mode_layout(band.top, np.complex64)), band.undo))
        analysed.append(analysis(draft, correction.span, band.nside, band.top, alm.put, single=True))
    out, ready = draft.array("T", draft.plan.mode_layout(lmax)), barrier(analysed)
    inputs = {"common": shared(common), "parts": shared(parts)}
    return barrier(
        [task(_add_up, data, out, modes, after=ready, **inputs) for modes in draft.plan.mode_spans(lmax)]
    )


def _add_up(
    data: list[Reader],
    out: StoredArray,
    modes: Span,
    common: np.ndarray,
    parts: list[tuple[StoredArray, np.ndarray]],
) -> None:
    ell = multipoles(lmax := common.shape[1] - 1, modes)
    alm = np.zeros(len(ell), complex)
    for read, weights in zip(data, common, strict=True):
        if (weights := weights[ell]).any():
            alm += weights * read(modes)
    for part, undo in parts:
        here, there = within(lmax, modes, len(undo) - 1)
        if len(here):
            alm[here] += undo[ell[here]] * part.span((int(there[0]), int(there[-1]) + 1))[there - there[0]]
    out.put(modes, alm)
