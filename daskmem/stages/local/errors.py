"""What the local weights leave in a field, by pixel and by multipole, and where it can be trusted."""

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Sealed, shared, task, total
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.local.needlets import by_multipole, over_windows
from daskmem.kernels.local.pooling import mean_over_tints
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.footprint.cut import footprint
from daskmem.stages.footprint.footprint import Footprint
from daskmem.stages.local.weight_maps import WeightMaps, grid_layout, pairs, weight_maps
from daskmem.stages.local.weighting import band_cells
from daskmem.stages.regrid import at_centres_of
from daskmem.stages.stage import Fitting, local_stage

_WORST_ERROR = 2.0  # over what the faintest zone's weights would leave in that place
_NEGLIGIBLE = 0.015  # of the map's rms: an error below this is never too large
_BRIGHTEST = 30.0  # the foregrounds' power over the faint sky's, as a geometric mean over the bands


@local_stage("local errors", "local_errors/{}", weight_maps, band_cells, footprint, filler=True)
def local_errors(context: Fitting, field: str) -> Product:
    """By pixel, the rms `noise` and `total` error of the output map, and `trusted`.

    By l, as means over the seen sky: the error TT, its `leftover` that is no noise, `response`, `weights`.
    """
    brightness = np.array([cells.summary["brightness"] for cells in band_cells(context, field)])
    inputs = weight_maps(context, field), brightness, context.job.output_window, footprint(context)
    return context.product(field, _errors, *inputs)


def _errors(
    draft: Draft, maps: WeightMaps, brightness: np.ndarray, window: np.ndarray, sky: Footprint
) -> Delayed:
    kinds = {"noise": np.float32, "total": np.float32, "trusted": bool}
    out = {name: draft.array(name, grid_layout(maps.nside, dtype)) for name, dtype in kinds.items()}
    ell, channels = maps.noise.shape
    layouts = {
        "TT": whole(ell=ell),
        "leftover": whole(ell=ell),
        "response": whole(ell=ell),
        "weights": whole(ell=ell, channel=channels),
    }
    tables = {name: draft.array(name, layout) for name, layout in layouts.items()}
    in_map, node = (2 * np.arange(ell) + 1) / (4 * np.pi) * window**2, shared(maps)
    scales = in_map @ maps.pair_spectra(), maps.leftover_spectra() @ in_map
    parts = [
        task(_map_errors, *scales, brightness, sky, out, pixels, maps=node) for pixels in maps.pixel_spans()
    ]
    return task(_average, tables, maps=node, sums=total(parts))


def _map_errors(
    noise_scale: np.ndarray,
    leftover_scale: np.ndarray,
    brightness: np.ndarray,
    sky: Footprint,
    out: dict[str, StoredArray],
    pixels: Span,
    maps: WeightMaps,
) -> np.ndarray:
    """Returns sums over the seen pixels: of 1, the pairs, the leftovers and the weights."""
    places, left = maps.places.span(pixels), maps.leftover(pixels)
    seen = sky.centres_seen(maps.nside, pixels) + 1e-30
    variance, noise, sums = maps.variance(pixels), np.zeros(len(seen)), []
    for scale, pair in zip(noise_scale, pairs(maps.weights(pixels)), strict=True):
        pair *= variance
        noise += scale @ pair
        sums.append(pair @ seen)
    both = noise + leftover_scale @ left
    bearable = _bearable(maps, noise_scale, leftover_scale, variance, pixels)
    # Each band's own zones are smooth. The finest band's would make a ragged mask, which mixes multipoles.
    smooth = noise + leftover_scale @ maps.leftover_at(places, pixels)
    trusted = (smooth <= bearable) & (_excess(brightness, places) < np.log(_BRIGHTEST))
    for name, values in {"noise": np.sqrt(noise), "total": np.sqrt(both), "trusted": trusted}.items():
        out[name].put(pixels, values)
    return np.hstack([seen.sum(), *sums, left @ seen, *(weights @ seen for weights in maps.weights(pixels))])


def _bearable(
    maps: WeightMaps, noise_scale: np.ndarray, leftover_scale: np.ndarray, variance: np.ndarray, pixels: Span
) -> np.ndarray:
    """The largest squared error (pixel) that is trusted, for a relative `variance` (channel, pixel)."""

    def faintest(name: str) -> list[np.ndarray]:
        """By band, with a last axis for the pixels."""
        table = [mean_over_tints(own)[:, -1, ..., None] for own in maps.table(name)]
        return list(maps.blended(lambda region, j: table[region][j], pixels))

    terms = zip(noise_scale, pairs(faintest("T")), strict=True)
    if len(maps.regions) == 1:
        noise = sum(scale * pair[:, 0] for scale, pair in terms) @ variance
    else:
        noise = sum(scale @ (pair * variance) for scale, pair in terms)
    leftover, whole_map = (leftover_scale @ faintest(name) for name in ("leftover", "variance"))
    return np.maximum(_WORST_ERROR**2 * (noise + leftover), _NEGLIGIBLE**2 * whole_map)


def _excess(brightness: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Brightness (pixel) above the faintest zone's, averaged over the bands."""
    zones, above = np.arange(brightness.shape[1]), brightness - brightness[:, -1:]
    return np.mean(
        [np.interp(own[0], zones, levels) for levels, own in zip(above, places, strict=True)], axis=0
    )


def _average(out: dict[str, StoredArray], maps: WeightMaps, sums: np.ndarray) -> None:
    (ell, channels), bands = maps.noise.shape, len(maps.bands)
    products, left, weights = np.split(sums[1:] / sums[0], np.cumsum([(2 * bands - 1) * channels, bands]))
    leftover = left @ maps.leftover_spectra()
    out["leftover"][:] = leftover
    served = np.dot(maps.regions.shares, maps.is_served)
    out["response"][:] = by_multipole(maps.bands, served, ell - 1).round(6)
    out["TT"][:] = leftover + maps.noise_spectrum(products.reshape(-1, channels))
    out["weights"][:] = over_windows(
        by_multipole(maps.bands, weights.reshape(bands, -1), ell - 1), maps.windows
    )


def is_trusted(errors: list[Sealed], sky: Footprint, nside: int, pixels: Span) -> np.ndarray:
    """The confidence mask at any nside, from each part's `errors`. It leaves out the cut too."""
    trusted = np.all(at_centres_of([own["trusted"] for own in errors], nside, pixels), axis=0)
    return trusted & sky.wholly_seen(nside, pixels)
