"""What the local weights leave in a field, by pixel and by multipole, and where it can be trusted."""

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product, Sealed
from daskmem.engine.tasks import shared, task, total
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.local.needlets import by_multipole, over_windows
from daskmem.kernels.local.pooling import mean_over_tints
from daskmem.kernels.local.zones import at_places
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.context import Context
from daskmem.stages.footprint.cut import Cut, coarsest_cut
from daskmem.stages.local.cells import band_cells, local_path
from daskmem.stages.local.filtering import Filtering, grid_layout, pairs
from daskmem.stages.regrid import at_centres, at_centres_of

_WORST_ERROR = 2.0  # over what the faintest zone's weights would leave in that place
_NEGLIGIBLE = 0.015  # of the map's rms: an error below this is never too large
_BRIGHTEST = 30.0  # the foregrounds' power over the faint sky's, as a geometric mean over the bands


def error_maps(context: Context) -> list[Product]:
    """local_errors/<field>: by pixel, the rms `noise` and `total` error of the output map, and `trusted`.

    By l, as means over the seen sky: the error TT, its `leftover` that is no noise, `response`, `weights`.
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
    maps = {name: draft.array(name, grid_layout(filtering.nside, dtype)) for name, dtype in kinds.items()}
    ell, channels = filtering.noise.shape
    layouts = {
        "TT": whole(ell=ell),
        "leftover": whole(ell=ell),
        "response": whole(ell=ell),
        "weights": whole(ell=ell, channel=channels),
    }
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
    variance, noise, sums = filtering.variance(pixels), np.zeros(len(seen)), []
    for scale, pair in zip(noise_scale, pairs(filtering.weights(pixels)), strict=True):
        pair *= variance
        noise += scale @ pair
        sums.append(pair @ seen)
    # Foregrounds brighten exponentially from zone to zone.
    left = np.exp(list(map(at_places, np.log(np.maximum(leftovers, 1e-300)), places)))
    both = noise + leftover_scale @ left
    bearable = _bearable(filtering.pooled, noise_scale, leftover_scale, variance)
    trusted = (both <= bearable) & (_excess(brightness, places) < np.log(_BRIGHTEST))
    for name, values in {"noise": np.sqrt(noise), "total": np.sqrt(both), "trusted": trusted}.items():
        out[name].put(pixels, values)
    return np.hstack(
        [seen.sum(), *sums, left @ seen, *(weights @ seen for weights in filtering.weights(pixels))]
    )


def _bearable(
    pooled: Sealed, noise_scale: np.ndarray, leftover_scale: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """The largest squared error (pixel) that is trusted, for a relative `variance` (channel, pixel)."""
    weights, leftover, whole_map = (
        mean_over_tints(pooled[name][:])[:, -1] for name in ("T", "leftover", "variance")
    )
    faintest = np.sum(noise_scale * list(pairs(weights)), axis=0) @ variance + leftover_scale @ leftover
    return np.maximum(_WORST_ERROR**2 * faintest, _NEGLIGIBLE**2 * leftover_scale @ whole_map)


def _excess(brightness: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Brightness (pixel) above the faintest zone's, averaged over the bands."""
    zones, above = np.arange(brightness.shape[1]), brightness - brightness[:, -1:]
    return np.mean(
        [np.interp(own[0], zones, levels) for levels, own in zip(above, places, strict=True)], axis=0
    )


def _average(out: dict[str, StoredArray], filtering: Filtering, sums: np.ndarray) -> None:
    (ell, channels), bands = filtering.noise.shape, len(filtering.bands)
    products, left, weights = np.split(sums[1:] / sums[0], np.cumsum([(2 * bands - 1) * channels, bands]))
    leftover = left @ filtering.leftover_spectra()
    out["leftover"][:] = leftover
    out["response"][:] = by_multipole(filtering.bands, np.ones(bands), ell - 1).round()
    out["TT"][:] = leftover + filtering.noise_spectrum(products.reshape(-1, channels))
    out["weights"][:] = over_windows(
        by_multipole(filtering.bands, weights.reshape(bands, -1), ell - 1), filtering.windows
    )


def is_trusted(errors: list[Sealed], cut: Cut | None, nside: int, pixels: Span) -> np.ndarray:
    """The confidence mask at any nside, from each part's `errors`. It leaves out the cut too."""
    trusted = np.all(at_centres_of([own["trusted"] for own in errors], nside, pixels), axis=0)
    return trusted & cut.at(nside, pixels) if cut else trusted
