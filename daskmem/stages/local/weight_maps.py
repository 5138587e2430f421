"""A local field's weights over the sky, on one grid for all bands, and the noise that they meet."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Sealed, barrier, task
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import Axis, Layout
from daskmem.kernels.local.needlets import Needlet, by_multipole
from daskmem.kernels.local.zones import at_places
from daskmem.kernels.sphere.modes import Span, spans
from daskmem.stages.footprint.regions import Regions, regions_of
from daskmem.stages.local.bands import band_shares
from daskmem.stages.local.weighting import band_cells, cell_weights
from daskmem.stages.needlets import needlets
from daskmem.stages.noise.pattern import coarse_noise
from daskmem.stages.noise.splits import channel_noise
from daskmem.stages.regrid import at_centres
from daskmem.stages.stage import Context, Fitting, local_stage, view

_NSIDE = 256  # at most, of the grid on which errors are worked out; zones are smoother than that
_CHUNK = 2**15


def _grid(context: Context) -> int:
    return min(max(context.job.input_nsides[-1], 16), _NSIDE)


def grid_layout(nside: int, dtype: Any, **rows: int) -> Layout:
    return Layout(
        dtype, (*(Axis(name, length) for name, length in rows.items()), Axis("pixel", 12 * nside**2, _CHUNK))
    )


@local_stage("local errors", "zones/{}", band_cells, band_shares, filler=True)
def _zone_maps(context: Fitting, field: str) -> Product:
    """places (band, 2, pixel), the zone and tint in every band; and any regions' shares, on one grid."""
    places = [cells["places"] for cells in band_cells(context, field)]
    shares = [stored for j in range(len(places)) if (stored := band_shares(context, j).stored)]
    return context.product(field, _zones, places, shares, _grid(context))


def _zones(draft: Draft, places: list[StoredArray], shares: list[StoredArray], nside: int) -> Delayed:
    outs = [(places, draft.array("places", grid_layout(nside, np.float32, band=len(places), coordinate=2)))]
    if shares:
        layout = grid_layout(nside, np.float32, band=len(shares), region=shares[0].shape[0])
        outs.append((shares, draft.array("shares", layout)))
    chunks = spans(12 * nside**2, 4 * _CHUNK)
    return barrier([task(_gather, bands, nside, out, pixels) for bands, out in outs for pixels in chunks])


def _gather(bands: list[StoredArray], nside: int, out: StoredArray, pixels: Span) -> None:
    out.put(pixels, np.array([at_centres(band, nside, pixels) for band in bands]))


@dataclass(frozen=True)
class WeightMaps:
    """A field's weights over the sky and the noise that they meet, as tasks read them."""

    bands: list[Needlet]
    regions: Regions
    pooled: Sealed
    zones: Sealed
    pattern: StoredArray
    windows: np.ndarray  # (l, channel)
    noise: np.ndarray  # N (l, channel)
    nside: int
    spin: int

    def pixel_spans(self) -> list[Span]:
        return spans(12 * self.nside**2, _CHUNK)

    @property
    def places(self) -> StoredArray:
        return self.zones["places"]

    def table(self, name: str) -> np.ndarray:
        """One of the cells' arrays, as (region, band, zone, tint, ...)."""
        return self.regions.by_region(self.pooled[name][:])

    @property
    def is_served(self) -> np.ndarray:
        """(region, band): whether it has channels enough."""
        return np.asarray(self.table("T").any(axis=(2, 3, 4)))

    def blended(self, of_region: Callable[[int, int], Any], pixels: Span) -> Iterator[Any]:
        """For each band, the sum of `of_region(region, band)` (..., pixel) under the regions' shares."""
        if len(self.regions) == 1:
            yield from (of_region(0, j) for j in range(len(self.bands)))
            return
        for j, shares in enumerate(self.zones["shares"].span(pixels)):
            yield sum(own * of_region(region, j) for region, own in enumerate(shares) if own.any())

    def _at_places(self, name: str, pixels: Span) -> Iterator[np.ndarray]:
        table, places = self.table(name), self.places.span(pixels)
        return self.blended(lambda region, j: at_places(table[region, j], places[j]), pixels)

    def weights(self, pixels: Span) -> Iterator[np.ndarray]:
        """Each band's (channel, pixel)."""
        return self._at_places("T", pixels)

    def bias(self, pixels: Span) -> np.ndarray:
        """(band, pixel): what the weights are known to add to the field's variance, besides noise."""
        return np.array(list(self._at_places("bias", pixels)))

    def unserved(self, pixels: Span) -> np.ndarray:
        """(band, pixel): 1 where too few channels reach that band, so that the field lacks it."""
        is_blank, ones = ~self.is_served, np.ones(pixels[1] - pixels[0])
        return np.array(list(self.blended(lambda region, j: is_blank[region, j] * ones, pixels)))

    def leftover(self, pixels: Span) -> np.ndarray:
        """(band, pixel): the variance that they leave, which rises exponentially from zone to zone.

        In intensity the bands' errors add up to a sharp copy of the Galactic plane. So every band's is placed
        by the zones of the finest. E and B are not local, and theirs stay spread out.
        """
        places = self.places.span(pixels).copy()
        if not self.spin:
            places[:, 0] = places[-1, 0]
        return self.leftover_at(places, pixels)

    def leftover_at(self, places: np.ndarray, pixels: Span) -> np.ndarray:
        logarithms = np.log(np.maximum(self.table("leftover"), 1e-300))
        return np.array(
            list(self.blended(lambda region, j: np.exp(at_places(logarithms[region, j], places[j])), pixels))
        )

    def variance(self, pixels: Span) -> np.ndarray:
        """(channel, pixel), over the one that N stands for."""
        return at_centres(self.pattern, self.nside, pixels).astype(float)

    def pair_spectra(self) -> np.ndarray:
        """(pair, l, channel): the noise in the field, for each unit of `pairs` x `variance`."""
        shares = by_multipole(self.bands, np.eye(len(self.bands)), len(self.noise) - 1).T
        products = [shares[i // 2] * shares[(i + 1) // 2] for i in range(2 * len(shares) - 1)]
        usable = np.isfinite(self.noise) & (self.windows > 1e-100)
        deconvolved = np.divide(self.noise, self.windows**2, out=np.zeros_like(self.noise), where=usable)
        return np.array(products)[:, :, None] * deconvolved

    def leftover_spectra(self) -> np.ndarray:
        """(band, l): the field's error, for each unit of the bands' leftover."""
        length = len(self.noise)
        return np.array(
            [np.pad(band.spectrum_of_unit_variance(), (0, length - 1 - band.top)) for band in self.bands]
        )

    def noise_spectrum(self, mean_pairs: np.ndarray) -> np.ndarray:
        """(l), from a mean of those (pair, channel) over the sky."""
        return np.einsum("plc,pc->l", self.pair_spectra(), mean_pairs)


@view(needlets, cell_weights, _zone_maps, coarse_noise, channel_noise, regions_of)
def weight_maps(context: Fitting, field: str) -> WeightMaps:
    stored = cell_weights(context, field), _zone_maps(context, field), coarse_noise(context)["T"]
    return WeightMaps(
        needlets(context),
        regions_of(context),
        *stored,
        context.job.windows,
        channel_noise(context).power,
        _grid(context),
        context.job.spin,
    )


def pairs(weights: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """The terms of a squared sum over bands, in which only neighbours overlap."""
    before = None
    for own in weights:
        if before is not None:
            yield 2 * before * own
        yield (before := own) ** 2
