"""Predict a channel from those of a wider survey, its guides, by linear regression in bands of l.

    prediction_lm = sum_g F_g(l) d_g,lm,    F_g = B_g rho_g,    rho_g = W W_g / (W_g^2 + epsilon^2)

W and W_g are the windows of the channel and of a guide, so rho_g brings that guide to the channel's window.
B is fitted where both surveys see. It assumes nothing of the sky, nor of the channels' gains. The method is
the project's own (docs/surveys.md).
"""

import math

import numpy as np

from daskmem.kernels.linear import whitener
from daskmem.kernels.local.needlets import cosine_windows

_EPSILON = 3e-3  # a guide is not sharpened where its window is below this
_MODES_A_GUIDE = 20  # seen, in the first band


def rewindowing(window: np.ndarray, guides: np.ndarray) -> np.ndarray:
    """Return rho (l, guide), from the channel's `window` (l) and those of the `guides`. It is 0 at l = 0."""
    rho = window[:, None] * guides / (guides**2 + _EPSILON**2)
    rho[0] = 0
    return rho


def regression(spectra: np.ndarray, noise: np.ndarray, signal: np.ndarray, sky_fraction: float) -> np.ndarray:
    """Return B (l, guide), for every l of `noise`.

    `spectra` (lower l, map, map) are those of the guides times rho, then of any maps that only help the
    fit, and last of the channel. `noise` (l, guide) is the guides' times rho^2. `signal` (l) is a guess at
    the shape of the channel's spectrum.

    Beyond the `spectra`, the last band's sky is scaled by that shape, and the noise that it lacks is added.
    """
    top, count = len(spectra) - 1, noise.shape[1]
    lowest = math.sqrt(_MODES_A_GUIDE * count / sky_fraction)
    shapes = cosine_windows([top >> k for k in range(1, 8) if top >> k > lowest] + [top], top, 1)
    modes = (2 * np.arange(top + 1) + 1) * sky_fraction
    found, last = np.zeros(noise.shape), None
    for shape in (np.pad(own**2, (0, top + 1 - len(own))) for own in shapes):
        counted = modes * shape * (signal[: top + 1] > 0)
        if not counted.any():
            continue
        weights = counted / counted.sum() / np.maximum(signal[: top + 1], 1e-300)
        covariance, own_noise = np.tensordot(weights, spectra, 1), weights @ noise[: top + 1]
        covariance[range(count), range(count)] += own_noise * count / counted.sum()
        found[: top + 1] += shape[:, None] * _solved(covariance)[:count]
        last = covariance, own_noise
    if last and len(noise) > top + 1:
        relative = noise[top + 1 :] / np.maximum(signal[top + 1 :, None], 1e-100)
        covariances = np.repeat(last[0][None], len(relative), axis=0)
        covariances[:, range(count), range(count)] += np.maximum(relative - last[1], 0)
        found[top + 1 :] = _solved(covariances)[:, :count]
    return found


def _solved(covariance: np.ndarray) -> np.ndarray:
    """Return the coefficients (..., n - 1) of the last variable on the others, of which some may be blank."""
    others = covariance[..., :-1, :-1]
    blank = np.einsum("...ii->...i", others) <= 0
    whiten = whitener(others + blank[..., None] * np.eye(others.shape[-1]))
    return (whiten.mT @ (whiten @ covariance[..., :-1, -1:]))[..., 0]
