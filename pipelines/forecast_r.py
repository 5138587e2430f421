"""Forecast the ratio of tensors to scalars: simulate, separate, and fit r to BB, over many skies.

    python pipelines/forecast_r.py --instrument litebird --r 0 --skies 20

The realistic sky's spectral indices vary, so what its foregrounds leave shows as a bias. Nothing is delensed.
"""

import numpy as np

from daskmem.io.theory import cmb_spectrum

_ROUNDS = 8


def fit_r(
    power: np.ndarray, sigma: np.ndarray, lowest: int, modes: np.ndarray | None = None
) -> tuple[float, float]:
    """The likeliest r and its error, from BB and its errors by l. r may come out below 0.

    Each C_l is taken as a scaled chi^2 about lensing + r tensors + noise. The stated errors give that noise.
    """
    lmax = len(power) - 1
    ell = np.arange(lowest, lmax + 1)[np.isfinite(sigma[lowest:])]
    lensing = cmb_spectrum(lmax, "BB")[ell]
    tensors, found = cmb_spectrum(lmax, "BB", 1)[ell] - lensing, 0.0
    weight = tensors / sigma[ell] ** 2
    return weight @ (power[ell] - lensing) / (weight @ tensors), (weight @ tensors) ** -0.5
