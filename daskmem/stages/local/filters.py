"""A local field's weights as a linear filter, which serves for any set of maps."""

from dataclasses import dataclass

import numpy as np

from daskmem.engine import Product, in_one_task
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.local.needlets import Needlet, by_multipole, over_windows
from daskmem.kernels.local.pooling import mean_over_tints
from daskmem.kernels.local.zones import add_weighted, weighted_sum
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.footprint.regions import regions_of
from daskmem.stages.local.bands import band_shares
from daskmem.stages.local.offsets import local_offsets
from daskmem.stages.local.weighting import cell_weights, cells
from daskmem.stages.needlets import needlets
from daskmem.stages.shares import Shares
from daskmem.stages.stage import Context, Fitting, local_stage, view

_NOISIER = 10  # in variance


@local_stage("cleaning", "local_filters/{}", needlets, cell_weights, local_offsets, regions_of)
def _filters(context: Fitting, field: str) -> Product:
    """All that `LocalFilter` holds but the cells' places, padded with zeros."""
    job, bands, regions = context.job, needlets(context), regions_of(context)
    weights = regions.by_region(cell_weights(context, field)["T"][:])
    # One set of weights for each band is applied to the alm, exactly. That of a middling zone serves best.
    tints = np.array(list(map(mean_over_tints, weights)))
    common = np.array([_common(tints[:, j, max(job.zones - 2, 0)], band) for j, band in enumerate(bands)])
    by_l = by_multipole(bands, common, job.lmax)
    by_l[:2] = np.outer(local_offsets(context, field).summary["kept"], tints[0, 0, -1])
    sizes = {"band": len(bands), "channel": len(job.channels), "ell": job.lmax + 1}
    gain, undo = np.zeros(tuple(sizes.values())), np.zeros((len(bands), job.lmax + 1))
    for j, band in enumerate(bands):
        gain[j, list(band.channels), : band.top + 1], undo[j, : band.top + 1] = band.gain, band.undo
    layouts = {
        "common": whole(channel=len(job.channels), ell=job.lmax + 1),
        "cells": whole(**regions.axis, band=len(bands), zone=job.zones, tint=2, channel=len(job.channels)),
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


def _common(weights: np.ndarray, band: Needlet) -> np.ndarray:
    """Of the regions' `weights` (region, channel), those of the widest that is not far noisier than another.

    The band's grid is coarse, and a share of what is corrected there stays as an error.
    """
    noise = np.where(weights.any(axis=1), weights[:, band.channels] ** 2 @ band.noise, np.inf)
    return weights[np.argmax(noise <= _NOISIER * noise.min())]


@dataclass(frozen=True)
class BandFilter:
    """What a band's cells add to the common weights. It holds none of the field, nor do its errors."""

    nside: int
    channels: list[int]
    gain: np.ndarray  # (these channels, l): from alm to band maps
    undo: np.ndarray  # (l)
    weights: np.ndarray  # (region, zone, 2, these channels)
    places: StoredArray
    shares: Shares

    def correction(self, maps: StoredArray, pixels: Span) -> np.ndarray:
        """(pixel), from the band's `maps`."""
        values, places = maps.span(pixels), self.places.span(pixels)
        if not self.shares.stored:
            return weighted_sum(values, places, self.weights[0])
        total = np.zeros(values.shape[1], np.float32)
        for region, where, share in self.shares.each(pixels):
            there = np.ascontiguousarray(values[:, where]), np.ascontiguousarray(places[:, where])
            total[where] += share * weighted_sum(*there, self.weights[region])
        return total

    def add(
        self, channel: int, values: np.ndarray, places: np.ndarray, pixels: Span, total: np.ndarray
    ) -> None:
        """One channel's term of the `correction`, from its `values` and the `places` of these pixels."""
        for region, weights in enumerate(self.weights[..., channel]):
            shared = values * self.shares.stored.span(pixels, region) if self.shares.stored else values
            add_weighted(shared, places, weights, total)


@dataclass(frozen=True)
class LocalFilter:
    common: np.ndarray  # (channel, l)
    bands: list[BandFilter]


@view(_filters, cells, band_shares)
def local_filter(context: Context, field: str) -> LocalFilter:
    stored, bands = _filters(context, field), []
    common, weights, gain, undo = (stored[name][:] for name in ("common", "cells", "gain", "undo"))
    for j, (top, nside, channels) in enumerate(stored.summary["bands"]):
        by_l, places = (
            (gain[j, channels, : top + 1], undo[j, : top + 1]),
            cells(context, f"{field} {j}")["places"],
        )
        shares = band_shares(context, j)
        own = shares.regions.by_region(weights)[:, j][..., channels]
        bands.append(BandFilter(nside, channels, *by_l, own, places, shares))
    return LocalFilter(common, bands)
