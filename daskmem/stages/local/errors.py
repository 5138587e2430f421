"""What the local weights leave in a field, by pixel and by multipole, and where it can be trusted."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product, Sealed
from daskmem.engine.tasks import barrier, shared, task, total
from daskmem.io.arrays import StoredArray
from daskmem.io.layout import Axis, Layout, whole
from daskmem.kernels.modes import Span, spans
from daskmem.kernels.needlets import Needlet
from daskmem.kernels.pooling import mean_over_tints
from daskmem.kernels.zones import at_places
from daskmem.stages.context import Context
from daskmem.stages.inputs.cut import Cut, coarsest_cut
from daskmem.stages.inputs.pixel_sums import noise_power
from daskmem.stages.local.bands import needlets
from daskmem.stages.local.cleaning import band_cells, by_multipole, local_path, over_windows
from daskmem.stages.regrid import at_centres

_NSIDE = 256  # at most, of the grid on which errors are worked out; zones are smoother than that
_CHUNK = 2**15
_WORST_ERROR = 2.0  # over what the faintest zone's weights would leave in that place
_NEGLIGIBLE = 0.015  # of the map's rms: an error below this is never too large
_BRIGHTEST = 30.0  # the foregrounds' power over the faint sky's, as a geometric mean over the bands


def _grid(context: Context) -> int:
    return min(max(context.job.input_nsides[-1], 16), _NSIDE)


def _layout(nside: int, dtype: Any, **rows: int) -> Layout:
    return Layout(
        dtype, (*(Axis(name, length) for name, length in rows.items()), Axis("pixel", 12 * nside**2, _CHUNK))
    )


def zone_maps(context: Context) -> list[Product]:
    """zones/<field>: places (band, 2, pixel), the zone and tint in every band, on one grid."""
    return [
        Product(
            local_path(context, "zones", field),
            _zones,
            [c["places"] for c in band_cells(context, field)],
            _grid(context),
        )
        for field in context.job.local
    ]


def _zones(draft: Draft, places: list[StoredArray], nside: int) -> Delayed:
    out = draft.array("places", _layout(nside, np.float32, band=len(places), coordinate=2))
    return barrier([task(_gather, places, nside, out, pixels) for pixels in spans(12 * nside**2, 4 * _CHUNK)])


def _gather(places: list[StoredArray], nside: int, out: StoredArray, pixels: Span) -> None:
    out.put(pixels, np.array([at_centres(band, nside, pixels) for band in places]))


@dataclass(frozen=True)
class Filtering:
    """A field's weights over the sky and the noise that they meet, as tasks read them."""

    bands: list[Needlet]
    pooled: Sealed
    places: StoredArray
    pattern: StoredArray
    windows: np.ndarray  # (l, channel)
    noise: np.ndarray  # N (l, channel)
    nside: int

    @classmethod
    def of(cls, context: Context, field: int) -> "Filtering":
        pooled, zones = (context[local_path(context, parent, field)] for parent in ("cell_weights", "zones"))
        pattern, job = context["noise_pattern"]["T"], context.job
        return cls(
            needlets(context),
            pooled,
            zones["places"],
            pattern,
            job.windows,
            noise_power(context),
            _grid(context),
        )

    def pixel_spans(self) -> list[Span]:
        return spans(12 * self.nside**2, _CHUNK)

    def weights(self, pixels: Span) -> Iterator[np.ndarray]:
        """Each band's (channel, pixel)."""
        return map(at_places, self.pooled["T"][:], self.places.span(pixels))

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


def pairs(weights: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """The terms of a squared sum over bands, in which only neighbours overlap."""
    before = None
    for own in weights:
        if before is not None:
            yield 2 * before * own
        yield (before := own) ** 2


def error_maps(context: Context) -> list[Product]:
    """local_errors/<field>: by pixel, the rms `noise` and `total` error of the output map, and `trusted`.

    By l, as means over the seen sky: the error TT, its `leftover` that is no noise, and the `weights`.
    """
    job, cut = context.job, coarsest_cut(context)
    return [
        Product(
            local_path(context, "local_errors", field),
            _errors,
            Filtering.of(context, field),
            np.array([cells.summary["brightness"] for cells in band_cells(context, field)]),
            job.output_window,
            cut,
        )
        for field in job.local
    ]


def _errors(
    draft: Draft, filtering: Filtering, brightness: np.ndarray, window: np.ndarray, cut: Cut | None
) -> Delayed:
    kinds = {"noise": np.float32, "total": np.float32, "trusted": bool}
    maps = {name: draft.array(name, _layout(filtering.nside, dtype)) for name, dtype in kinds.items()}
    ell, channels = filtering.noise.shape
    layouts = {"TT": whole(ell=ell), "leftover": whole(ell=ell), "weights": whole(ell=ell, channel=channels)}
    tables = {name: draft.array(name, layout) for name, layout in layouts.items()}
    in_map, node = (2 * np.arange(ell) + 1) / (4 * np.pi) * window**2, shared(filtering)
    scales = in_map @ filtering.pair_spectra(), filtering.leftover_spectra() @ in_map
    parts = [
        task(_map_errors, *scales, brightness, cut, maps, pixels, filtering=node)
        for pixels in filtering.pixel_spans()
    ]
    return task(_average, tables, filtering=node, sums=total(parts))


def _map_errors(
    noise_scale: np.ndarray,
    leftover_scale: np.ndarray,
    brightness: np.ndarray,
    cut: Cut | None,
    out: dict[str, StoredArray],
    pixels: Span,
    filtering: Filtering,
) -> np.ndarray:
    """Returns sums over the seen pixels: of 1, the pairs, the leftovers and the weights."""
    places, leftovers = filtering.places.span(pixels), filtering.pooled["leftover"][:]
    seen = (at_centres(cut.seen, filtering.nside, pixels) if cut else np.ones(places.shape[2])) + 1e-30
    variance, table, noise, sums = (
        filtering.variance(pixels),
        filtering.pooled["T"][:],
        np.zeros(len(seen)),
        [],
    )
    for scale, pair in zip(noise_scale, pairs(filtering.weights(pixels)), strict=True):
        pair *= variance
        noise += scale @ pair
        sums.append(pair @ seen)
    # Foregrounds brighten exponentially from zone to zone.
    left = np.exp(list(map(at_places, np.log(np.maximum(leftovers, 1e-300)), places)))
    both = noise + leftover_scale @ left

    faintest = np.sum(noise_scale * list(pairs(mean_over_tints(table)[:, -1])), axis=0) @ variance
    faintest += leftover_scale @ mean_over_tints(leftovers)[:, -1]
    excess = [
        np.interp(own[0], np.arange(len(levels)), levels - levels[-1])
        for levels, own in zip(brightness, places, strict=True)
    ]
    negligible = _NEGLIGIBLE**2 * leftover_scale @ mean_over_tints(filtering.pooled["variance"][:])[:, -1]
    trusted = (both <= np.maximum(_WORST_ERROR**2 * faintest, negligible)) & (
        np.mean(excess, axis=0) < np.log(_BRIGHTEST)
    )
    for name, values in {"noise": np.sqrt(noise), "total": np.sqrt(both), "trusted": trusted}.items():
        out[name].put(pixels, values)
    return np.hstack(
        [seen.sum(), *sums, left @ seen, *(weights @ seen for weights in filtering.weights(pixels))]
    )


def _average(out: dict[str, StoredArray], filtering: Filtering, sums: np.ndarray) -> None:
    (ell, channels), bands = filtering.noise.shape, len(filtering.bands)
    products, left, weights = np.split(sums[1:] / sums[0], np.cumsum([(2 * bands - 1) * channels, bands]))
    leftover = left @ filtering.leftover_spectra()
    out["leftover"][:] = leftover
    out["TT"][:] = leftover + filtering.noise_spectrum(products.reshape(-1, channels))
    out["weights"][:] = over_windows(
        by_multipole(filtering.bands, weights.reshape(bands, -1), ell - 1), filtering.windows
    )


def is_trusted(errors: Sealed, cut: Cut | None, nside: int, pixels: Span) -> np.ndarray:
    """The confidence mask at any nside. It leaves out the cut too."""
    trusted = at_centres(errors["trusted"], nside, pixels)
    return trusted & cut.at(nside, pixels) if cut else trusted
