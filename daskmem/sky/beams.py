"""Beam and pixel windows, as functions of l."""

import math
from functools import lru_cache

import numpy as np

_SHAPE_NSIDE = 32  # above this, pixels change only in size
_NODES = 4  # Gauss points along each side of a pixel
_TERMS = 40


def gaussian_beam(fwhm_arcmin: float, lmax: int) -> np.ndarray:
    sigma = math.radians(fwhm_arcmin / 60) / math.sqrt(8 * math.log(2))
    ell = np.arange(lmax + 1)
    return np.exp(-0.5 * ell * (ell + 1) * sigma**2)


def for_spin(window: np.ndarray, spin: int) -> np.ndarray:
    """A Gaussian beam or a pixel window (l) as it is for polarisation: times exp(2 sigma^2)."""
    return np.minimum(window, window[2]) / max(window[2], 1e-100) ** (2 / 3) if spin else window


def map_window(fwhm_arcmin: float, nside: int | None, lmax: int, spin: int) -> np.ndarray:
    """A Gaussian beam, times the pixel window of any `nside`."""
    return for_spin(gaussian_beam(fwhm_arcmin, lmax) * (pixel_window(nside, lmax) if nside else 1), spin)


def half_power_fwhm(beam: np.ndarray) -> float:
    """The FWHM in arcmin of the Gaussian that meets `beam` (l) where it has halved, or at its end."""
    relative = beam / beam[: min(len(beam), 3)].max()
    below = np.flatnonzero(relative[2:] < 0.5)
    ell = int(below[0]) + 2 if len(below) else len(beam) - 1
    decay = -math.log(min(max(relative[ell], 1e-30), 1))
    return 60 * math.degrees(math.sqrt(16 * math.log(2) * decay / (ell * (ell + 1))))


def pixel_window(nside: int, lmax: int) -> np.ndarray:
    """The HEALPix pixel window to l = 4 nside, and zero beyond.

    Its square is the mean of P_l(cos gamma) over pairs of points in one pixel. P_l is a polynomial in
    sin^2(gamma / 2), so the moments of that are all that is needed.
    """
    shape_nside = min(nside, _SHAPE_NSIDE)
    ell = np.arange(min(lmax, 4 * nside) + 1.0)
    coefficient, square = np.ones_like(ell), np.zeros_like(ell)
    for k, moment in enumerate(_separation_moments(shape_nside)):
        square += coefficient * moment
        coefficient *= -(ell - k) * (ell + k + 1) / (k + 1) ** 2 * (shape_nside / nside) ** 2
    return np.pad(np.sqrt(square), (0, lmax + 1 - len(ell)))


@lru_cache
def _separation_moments(nside: int) -> np.ndarray:
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    side = (np.arange(nside)[:, None] + (nodes + 1) / 2) / nside
    x, y = np.broadcast_arrays(side[:, None, :, None], side[None, :, None, :])
    x, y = x.reshape(nside**2, -1), y.reshape(nside**2, -1)
    point_weights = np.outer(weights, weights).ravel() / 4
    first, second = np.triu_indices(_NODES**2, 1)
    pair_weights = 2 * point_weights[first] * point_weights[second]

    moments = np.zeros(_TERMS)
    for latitude, share in ((1, 8 / 12), (2, 4 / 12)):  # a polar face, and an equatorial one
        points = _on_sphere(latitude + 1 - x - y, x - y)
        haversine = np.sum((points[:, first] - points[:, second]) ** 2, axis=-1) / 4
        power = haversine.copy()
        for k in range(1, _TERMS):
            moments[k] += share * np.mean(power @ pair_weights)
            power *= haversine
    moments[0] = 1
    return moments


def _on_sphere(down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Unit vectors from HEALPix's plane: `down` from the pole (2 is the equator), `across` a face."""
    cap = np.minimum(down, 1)
    z = np.where(down < 1, 1 - down**2 / 3, (2 - down) * 2 / 3)
    phi, radius = np.pi / 4 * across / cap, np.sqrt(1 - z**2)
    return np.stack([radius * np.cos(phi), radius * np.sin(phi), z], axis=-1)
