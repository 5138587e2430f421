"""A local field's weights over the sky, on one grid for all bands, and the noise that they meet."""

from collections.abc import Iterable, Iterator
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
from daskmem.stages.local.bands import needlets
from daskmem.stages.local.weighting import band_cells, cell_weights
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


@local_stage("local errors", "zones/{}", band_cells, filler=True)
def _zone_maps(context: Fitting, field: str) -> Product:
    """places (band, 2, pixel), the zone and tint in every band, on one grid."""
    return context.product(field, _zones, [c["places"] for c in band_cells(context, field)], _grid(context))


def _zones(draft: Draft, places: list[StoredArray], nside: int) -> Delayed:
    out = draft.array("places", grid_layout(nside, np.float32, band=len(places), coordinate=2))
    return barrier([task(_gather, places, nside, out, pixels) for pixels in spans(12 * nside**2, 4 * _CHUNK)])


def _gather(places: list[StoredArray], nside: int, out: StoredArray, pixels: Span) -> None:
    out.put(pixels, np.array([at_centres(band, nside, pixels) for band in places]))


@dataclass(frozen=True)
class WeightMaps:
    """A field's weights over the sky and the noise that they meet, as tasks read them."""

    bands: list[Needlet]
    pooled: Sealed
    places: StoredArray
    pattern: StoredArray
    windows: np.ndarray  # (l, channel)
    noise: np.ndarray  # N (l, channel)
    nside: int
    spin: int

    def pixel_spans(self) -> list[Span]:
        return spans(12 * self.nside**2, _CHUNK)

    def weights(self, pixels: Span) -> Iterator[np.ndarray]:
        """Each band's (channel, pixel)."""
        return map(at_places, self.pooled["T"][:], self.places.span(pixels))

    def bias(self, pixels: Span) -> np.ndarray:
        """(band, pixel): what the weights are known to add to the field's variance, besides noise."""
        return np.array(list(map(at_places, self.pooled["bias"][:], self.places.span(pixels))))

    def leftover(self, pixels: Span) -> np.ndarray:
        """(band, pixel): the variance that they leave, which rises exponentially from zone to zone.

        In intensity the bands' errors add up to a sharp copy of the Galactic plane. So every band's is placed
        by the zones of the finest. E and B are not local, and theirs stay spread out.
        """
        places = self.places.span(pixels).copy()
        if not self.spin:
            places[:, 0] = places[-1, 0]
        return self.leftover_at(places)

    def leftover_at(self, places: np.ndarray) -> np.ndarray:
        logarithms = np.log(np.maximum(self.pooled["leftover"][:], 1e-300))
        return np.exp(list(map(at_places, logarithms, places)))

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


@view(needlets, cell_weights, _zone_maps, coarse_noise, channel_noise)
def weight_maps(context: Fitting, field: str) -> WeightMaps:
    stored = cell_weights(context, field), _zone_maps(context, field)["places"], coarse_noise(context)["T"]
    return WeightMaps(
        needlets(context),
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
