"""Bin the channels' pure B cross-spectra for the likelihood of r, and count the modes in each band."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmem.kernels.spectra.geometry import Geometry

_NARROWEST, _GROWTH, _LEAST_MODES = 6, 0.22, 20  # of a band: its width, that over its l, and its modes
_FADED = 1e-4  # a window below which a channel is left out of a band


class Bands(NamedTuple):
    """Binned B spectra in uK_CMB^2, with no beam. The taper's coupling is still in them."""

    spectra: np.ndarray  # S (band, channel, channel)
    noise: np.ndarray  # (band, channel); infinite where a channel has no weight
    modes: np.ndarray  # n (band)
    ell: np.ndarray  # (band)
    windows: np.ndarray  # (band, l): what a true C_l adds to each


def binned(
    spectra: np.ndarray,
    noise: np.ndarray,
    beams: np.ndarray,
    unevenness: np.ndarray,
    geometry: Geometry,
    lmin: int,
) -> tuple[Bands, list[int]]:
    """Return the bands from `lmin` to the end of the `spectra` (l, channel, channel), and their edges.

    `noise` and `beams` are (l, channel) up to the geometry's lmax. A taper moves power to each l from its
    neighbours, so a beam counts as its rms over those. Each l is weighted by its inverse variance for a white
    spectrum. Its modes are n_l = 1 / sum_l' Xi_ll', which allows for its correlation with the other l.
    `unevenness` (2) is the mean of the noise variance and of its square where the taper lies, as ratios.
    Bands with too few modes, or with fewer than three channels, are left out.
    """
    size, ell = len(spectra), np.arange(geometry.lmax + 1)
    white, coupling = (ell[:, None] > 1) * 1.0, geometry.coupling("BB")
    seen = np.abs(coupling.couple(white * np.column_stack([white, beams**2])))[:size] + 1e-300
    gain, beams = seen[:, 0], np.sqrt(seen[:, 1:] / seen[:, :1]) * (beams[:size] > _FADED)
    modes = white[:size, 0] / np.maximum(
        geometry.scatter("BB", white)[:size, 0], 1 / geometry.count[:size, 0]
    )
    modes /= (1 + 2 * unevenness[0] + unevenness[1]) / 4  # as the CMB's band is about half noise

    edges = [lmin]
    for stop in range(lmin + 1, size + 1):
        if (
            stop - edges[-1] >= max(_NARROWEST, _GROWTH * edges[-1])
            and modes[edges[-1] : stop].sum() >= _LEAST_MODES
        ):
            edges.append(stop)
    edges[max(len(edges) - 1, 1) :] = [size]
    rows, kept = [], [lmin]
    for start, stop in pairwise(edges):
        band = slice(start, stop)
        weights, alive = (
            modes[band] / gain[band] ** 2,
            np.all(np.isfinite(noise[band]) & (beams[band] > 0), axis=0),
        )
        count = (weights @ gain[band]) ** 2 / (weights @ np.ones(stop - start))
        if alive.sum() < 3 or count < _LEAST_MODES / 4:
            break
        weights /= weights @ gain[band]
        inverse = np.divide(alive, beams[band], out=np.zeros(beams[band].shape), where=alive)
        mean = np.einsum("l,lc,lcd,ld->cd", weights, inverse, spectra[band], inverse)
        power = np.where(alive, weights @ (np.where(alive, noise[band], 0) * inverse**2), np.inf)
        rows.append((mean, power, count, np.pad(weights, (start, len(ell) - stop))))
        kept.append(stop)
    if not rows:
        return Bands(*np.zeros((5, 0))), kept
    means, powers, counts, weights = map(np.array, zip(*rows, strict=True))
    return Bands(
        means, powers, counts, weights @ ell / weights.sum(axis=1), geometry.sensitivity("BB", weights.T).T
    ), kept
