"""The alpha that the evidence prefers, from a sample of modes."""

import math

import numpy as np

from daskmem.kernels.per_mode import mem
from daskmem.kernels.per_mode.entropy import GAUSSIAN_ALPHA, Penalty
from daskmem.kernels.sphere.modes import mode_count

_SAMPLE_SIZE = 4096
_RANGE = (1e-3, 1e4)


def sample_of_modes(lmax: int) -> np.ndarray:
    """Indices of modes spread evenly over the whole set; all of them if there are few."""
    count = mode_count(lmax)
    return np.linspace(0, count - 1, min(count, _SAMPLE_SIZE)).round().astype(np.int64)


def evidence_alpha(
    data: np.ndarray, weights: np.ndarray, ell: np.ndarray, real: np.ndarray, gain: np.ndarray
) -> float:
    """Solve -2 alpha S = the number of well-measured variables. The arguments are those of `mem.solve`."""
    size = gain.shape[2]
    identity = np.broadcast_to(np.eye(size), (len(gain), size, size))
    whitened = np.sqrt(2 * weights.T)[:, :, None] * gain[ell]
    normal = whitened.mT @ whitened
    normal = np.concatenate([normal, normal[~real]])
    diagonal = np.einsum("nii->ni", normal) * (1 + 1e-14)
    if diagonal.sum() < 1:
        return GAUSSIAN_ALPHA  # the data say nothing

    def imbalance(log_alpha: float) -> float:
        penalty = Penalty(math.exp(log_alpha))
        h = mem.solve(data, weights, ell, real, gain, identity, penalty).fields.T
        h = np.concatenate([h.real / np.where(real, math.sqrt(2), 1)[:, None], h.imag[~real]])
        curvature = penalty.curvature(h)
        np.einsum("nii->ni", normal)[:] = diagonal + curvature
        well_measured = np.sum(1 - curvature * np.einsum("nii->ni", np.linalg.inv(normal)))
        return math.log(max(2 * penalty.value(h).sum(), 1e-300) / max(well_measured, 1e-300))

    # The imbalance is nearly linear in log alpha, with a slope between 0 and 1: secant steps suit it.
    low, high = np.log(_RANGE)
    at, slope = math.log(GAUSSIAN_ALPHA), 1.0
    value = imbalance(at)
    for _ in range(30):
        step = float(np.clip(at - np.clip(value / slope, -2, 2), low, high)) - at
        at += step
        if abs(step) < 1e-4:
            break
        value, before = imbalance(at), value
        slope = max((value - before) / step, 0.01)
    return math.exp(at)
