"""Choose the sky on which r is measured, from a map of the foregrounds' polarised power."""

import numpy as np

from daskmem.kernels.sphere.modes import mode_count, multipoles
from daskmem.kernels.sphere.rings import nside_of
from daskmem.kernels.sphere.transforms import analyse, synthesise

NSIDE = 32  # of the grid on which it is chosen
_SHARE = 0.6  # of the seen sky, at least
_FAINT = 0.7  # uK_CMB of polarisation at 100 GHz, below which all sky is kept
_SMOOTHING = np.radians(4)  # a Gaussian's sigma


def faint_pixels(power: np.ndarray, noise: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the `seen` pixels that are faint, from Q^2 + U^2 at 100 GHz and the `noise` in that (pixel).

    The logarithm is smoothed, so that the plane does not spread. A ground survey has chosen faint sky
    already, and loses little of it. Noise alone is not taken for a foreground.
    """
    nside = nside_of(len(power)) or 1
    ell = multipoles(2 * nside, (0, mode_count(2 * nside)))

    def smoothed(values: np.ndarray) -> np.ndarray:
        alm = analyse(np.where(seen, values, 0), nside, 2 * nside) * np.exp(-0.5 * (ell * _SMOOTHING) ** 2)
        return synthesise(alm, nside, 2 * nside)

    level = smoothed(np.log1p(power / (_FAINT**2 + noise))) / np.maximum(smoothed(np.ones(len(power))), 0.05)
    return seen & (level <= max(np.quantile(level[seen], _SHARE), np.log(2)))
