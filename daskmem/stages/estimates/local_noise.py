"""The noise and the leftover foregrounds in a local field, where a taper lies."""

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Sealed, shared, task, total
from daskmem.kernels.local.needlets import by_multipole
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.local.weight_maps import WeightMaps, pairs
from daskmem.stages.spectra.estimators import MapNoise
from daskmem.stages.spectra.taper import Taper

_LACKING = 0.002  # of the field, at most, where a spectrum is measured


def map_noise(errors: Sealed, maps: WeightMaps, taper: Taper, split: np.ndarray) -> Delayed:
    """A task whose result is the `MapNoise`. `split` (channel) says which have splits."""
    node = shared(maps)
    sums = total([task(_sum, errors, taper, span, maps=node) for span in maps.pixel_spans()])
    return task(_by_multipole, split, maps=node, sums=sums)


def _sum(errors: Sealed, taper: Taper, pixels: Span, maps: WeightMaps) -> np.ndarray:
    """The taper's `noise_sums`. Then under its square, those of what is by band, and of the pairs."""
    weight = taper.at_centres(maps.nside, pixels).astype(float) ** 2
    of_noise = taper.noise_sums(maps.nside, pixels, errors["noise"].span(pixels).astype(float) ** 2)
    relative = maps.variance(pixels) * weight
    sums = [np.einsum("cp,cp->c", pair, relative) for pair in pairs(maps.weights(pixels))]
    by_band = (own(pixels) @ weight for own in (maps.bias, maps.leftover, maps.unserved))
    return np.hstack([of_noise, *by_band, *sums])


def _by_multipole(split: np.ndarray, maps: WeightMaps, sums: np.ndarray) -> MapNoise:
    bands = len(maps.bands)
    bias, leftover, unserved, mean_pairs = np.split(sums[7:] / max(sums[0], 1e-300), bands * np.arange(1, 4))
    # A noise of zero stands for no measurement, as it does beyond the last band.
    is_whole = by_multipole(maps.bands, unserved, len(maps.noise) - 1) < _LACKING
    noise = (
        maps.noise_spectrum(mean_pairs.reshape(2 * bands - 1, -1) * part) * is_whole for part in (1, split)
    )
    power, of_splits, shapes = *noise, maps.leftover_spectra()
    return MapNoise(power, of_splits, bias @ shapes, leftover @ shapes, sums[:7])
