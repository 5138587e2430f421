"""A local field's weights as a linear filter, and the field that it makes of the channels' alm."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product
from daskmem.engine.recipes import in_one_task
from daskmem.engine.streaming import Reader, Writer
from daskmem.engine.tasks import barrier, shared, task
from daskmem.engine.transforms import analysis
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.local.needlets import by_multipole, over_windows
from daskmem.kernels.local.pooling import mean_over_tints
from daskmem.kernels.local.zones import weighted_sum
from daskmem.kernels.sphere.modes import Span, multipoles, within
from daskmem.stages.channels.alm import alm_readers
from daskmem.stages.context import Context
from daskmem.stages.local.bands import needlets
from daskmem.stages.local.cells import cells_path, local_path
from daskmem.stages.local.weighting import own_weights


def local_filters(context: Context) -> list[Product]:
    """local_filters/<field>: all that `LocalFilter` holds but the cells' places, padded with zeros."""
    return [_filter_product(context, field) for field in context.job.local]


def _filter_product(context: Context, field: int) -> Product:
    job, bands = context.job, needlets(context)
    weights = own_weights(context, field)["T"][:]
    # One set of weights for each band is applied to the alm, exactly. That of a middling zone serves best.
    tints = mean_over_tints(weights)
    common = tints[:, max(job.zones - 2, 0)]
    by_l = by_multipole(bands, common, job.lmax)
    by_l[:2] = np.outer(context[local_path(context, "local_offsets", field)].summary["kept"], tints[0, -1])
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
    return Product(local_path(context, "local_filters", field), in_one_task, layouts, dict, values)


@dataclass(frozen=True)
class BandFilter:
    """What a band's cells add to the common weights. It holds none of the field, nor do its errors."""

    nside: int
    channels: list[int]
    gain: np.ndarray  # (these channels, l): from alm to band maps
    undo: np.ndarray  # (l)
    weights: np.ndarray  # (zone, 2, these channels)
    places: StoredArray

    def scratch(self, draft: Draft) -> StoredArray:
        """For the alm of its correction."""
        return draft.scratch(draft.plan.mode_layout(len(self.undo) - 1, np.complex64))


@dataclass(frozen=True)
class LocalFilter:
    common: np.ndarray  # (channel, l)
    bands: list[BandFilter]

    @classmethod
    def of(cls, context: Context, field: int) -> "LocalFilter":
        stored = context[local_path(context, "local_filters", field)]
        common, cells, gain, undo = (stored[name][:] for name in ("common", "cells", "gain", "undo"))
        bands = [
            BandFilter(
                nside,
                channels,
                gain[j, channels, : top + 1],
                undo[j, : top + 1],
                cells[j][..., channels],
                context[cells_path(context, field, j)]["places"],
            )
            for j, (top, nside, channels) in enumerate(stored.summary["bands"])
        ]
        return cls(common, bands)


def local_alm(context: Context) -> list[Product]:
    """local_alm/<field>: T (mode), with no beam."""
    maps = [context[f"bands/{j}"]["T"] for j in range(len(needlets(context)))]
    return [
        Product(
            local_path(context, "local_alm", i),
            _local_alm,
            alm_readers(context),
            LocalFilter.of(context, i),
            maps,
        )
        for i in context.job.local
    ]


def _local_alm(draft: Draft, data: list[Reader], weights: LocalFilter, maps: list[StoredArray]) -> Delayed:
    out = draft.array("T", draft.plan.mode_layout(weights.common.shape[1] - 1))
    parts = [band.scratch(draft) for band in weights.bands]
    analysed = [correct(draft, *each) for each in zip(weights.bands, maps, parts, strict=True)]
    return add_up(draft, data, weights, parts, out.put, barrier(analysed))


def correct(
    draft: Draft, band: BandFilter, maps: StoredArray, out: StoredArray, after: Any = None
) -> Delayed:
    """The alm of what a band's cells add, from the data's `maps` in that band."""
    read = partial(_correction, maps, band.places, band.weights)
    return analysis(draft, read, band.nside, len(band.undo) - 1, out.put, after, single=True)


def add_up(
    draft: Draft,
    data: list[Reader],
    weights: LocalFilter,
    parts: list[StoredArray],
    write: Writer,
    after: Any,
) -> Delayed:
    """The field, from the data under the common weights, and each band's correction."""
    undone = [(part, band.undo) for part, band in zip(parts, weights.bands, strict=True)]
    inputs = {"common": shared(weights.common), "parts": shared(undone), "after": after}
    chunks = draft.plan.mode_spans(weights.common.shape[1] - 1)
    return barrier([task(_add_up, data, write, modes, **inputs) for modes in chunks])


def _correction(maps: StoredArray, places: StoredArray, weights: np.ndarray, pixels: Span) -> np.ndarray:
    return weighted_sum(maps.span(pixels), places.span(pixels), weights)


def _add_up(
    data: list[Reader],
    write: Writer,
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
    write(modes, alm)
