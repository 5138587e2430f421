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
from daskmem.io.store import group
from daskmem.kernels.modes import Span, multipoles, within
from daskmem.kernels.needlets import Needlet, by_multipole, over_windows
from daskmem.kernels.pooling import Weights, mean_over_tints, pooled_weights
from daskmem.kernels.zones import weighted_sum
from daskmem.stages.context import Context
from daskmem.stages.inputs.alm import alm_readers, read_rows
from daskmem.stages.inputs.cut import sky_fraction
from daskmem.stages.local.bands import needlets
from daskmem.stages.local.calibration import gain_errors
from daskmem.stages.local.cells import cells_path, read_cells

_OFFSET_ROOM = 3  # times the cut's share of the sky, times the field's rms at low l


def local_path(context: Context, parent: str, field: int) -> str:
    return group(parent, context.job.fields[field].name)


def band_cells(context: Context, field: int) -> list[Sealed]:
    return [context[cells_path(context, field, number)] for number in range(len(needlets(context)))]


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
    """local_alm/<field>: T (mode), with no beam. Its summary has the amplitude of a dipole left out."""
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
    by_l[:2] = tints[0, -1]
    at_low_l = sum(
        variance[-1, 0] * band.spectrum_of_unit_variance() @ (2 * np.arange(band.top + 1) + 1) / (4 * np.pi)
        for band, variance in zip(bands[:3], pooled["variance"][:], strict=False)
    )
    room = _OFFSET_ROOM * (1 - sky_fraction(context)) * float(np.sqrt(at_low_l))
    inputs = alm_readers(context), over_windows(by_l, job.windows).T.copy(), bands, corrections, room
    return Product(local_path(context, "local_alm", field), _clean, *inputs)


def _clean(
    draft: Draft,
    data: list[Reader],
    common: np.ndarray,
    bands: list[Needlet],
    corrections: list[_Correction],
    room: float,
) -> Delayed:
    lmax, parts, analysed = common.shape[1] - 1, [], []
    for band, correction in zip(bands, corrections, strict=True):
        parts.append((alm := draft.scratch(draft.plan.mode_layout(band.top, np.complex64)), band.undo))
        analysed.append(analysis(draft, correction.span, band.nside, band.top, alm.put, single=True))
    out, ready = draft.array("T", draft.plan.mode_layout(lmax)), barrier(analysed)
    offsets, node = task(_with_offsets, data, common, room), shared(parts)
    written = [
        task(_add_up, data, out, modes, common=offsets[0], parts=node, after=ready)
        for modes in draft.plan.mode_spans(lmax)
    ]
    return task(dict, dipole=offsets[1], after=written)


def _with_offsets(data: list[Reader], common: np.ndarray, room: float) -> tuple[np.ndarray, float]:
    """`common` (channel, l) with its l < 2 kept or zeroed, and the amplitude of a dipole that is left out.

    The field has no monopole or dipole, but the part of it outside a cut has. So they come from the data,
    unless their rms exceeds `room` and they must be zero levels or our own motion.
    """
    common, lmax = common.copy(), common.shape[1] - 1
    first = read_rows(data, (0, lmax + 2))
    powers = abs(common[:, 0] @ first[:, 0]) ** 2, abs(common[:, 1] @ first[:, [1, lmax + 1]]) ** 2 @ [1, 2]
    rms = np.sqrt(np.array(powers) / (4 * np.pi))
    common[:, :2] *= rms < room
    return common, float(np.sqrt(3) * rms[1] * (rms[1] >= room))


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
