"""Choose the strength alpha of the entropic prior by the Bayesian evidence, from a sample of modes."""

import math

import numpy as np

from daskmem.kernels.per_mode import mem
from daskmem.kernels.per_mode.entropy import GAUSSIAN_ALPHA, Penalty
from daskmem.kernels.sphere.modes import mode_count

_SAMPLE_SIZE = 4096
_RANGE = (1e-3, 1e4)


def sample_of_modes(lmax: int) -> np.ndarray:
    """Return the indices of modes spread evenly over the whole set, or of all modes if there are few."""
    count = mode_count(lmax)
    return np.linspace(0, count - 1, min(count, _SAMPLE_SIZE)).round().astype(np.int64)


def evidence_alpha(
    data: np.ndarray, weights: np.ndarray, ell: np.ndarray, real: np.ndarray, gain: np.ndarray
) -> float:
    """Return the alpha at which twice the penalty equals the number of well-measured variables.

        -2 alpha sum S(h) = sum tr[A (A + B)^-1],    A = 2 G^T w G,    B = diag(alpha / psi(h))

    h is the solution of `mem.solve` at that alpha, and the arguments are that function's. A and B
    (field, field) are the Hessians of chi^2 and of the penalty; S and psi are in entropy.py. The sums run
    over the real part of each mode, and over the imaginary part if m > 0. The result is kept within _RANGE.

    Stolyarov et al. (2005) do not say how to choose alpha. See docs/method.md, "One mode".
    """
    size = gain.shape[2]
    identity = np.broadcast_to(np.eye(size), (len(gain), size, size))
    whitened = np.sqrt(2 * weights.T)[:, :, None] * gain[ell]
    normal = whitened.mT @ whitened
    normal = np.concatenate([normal, normal[~real]])
    diagonal = np.einsum("nii->ni", normal) * (1 + 1e-14)
    if diagonal.sum() < 1:
        return GAUSSIAN_ALPHA  # the data do not constrain any variable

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
