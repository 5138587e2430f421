"""A pixel's noise covariance of Q and U, kept as a mean variance v and an anisotropy e = (e1, e2).

    [[QQ, QU], [QU, UU]] = v [[1 + e1, e2], [e2, 1 - e1]]
    W = [[1 - e1, -e2], [-e2, 1 + e1]] / (v (1 - e1^2 - e2^2))

W is its inverse. v has the map's unit squared, and e has no unit. Most stages need only v, and so treat
polarisation as they do intensity. See docs/polarisation.md.
"""

import numpy as np

from daskmem.kernels.jit import kernel


def level_and_anisotropy(entries: np.ndarray, is_inverse: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return v (pixel) and e (2, pixel), from `entries` whose rows are QQ and UU, or QQ, QU and UU.

    If `is_inverse`, the entries are those of W, and the first result is 1 / v. That result is zero where the
    matrix is singular to rounding, and negative where the matrix cannot be a covariance.
    """
    anisotropy = np.zeros((2, entries.shape[1]), entries.dtype)
    if np.array_equal(entries[0], entries[-1]) and not entries[1:-1].any():
        return entries[0], anisotropy
    level = np.empty_like(entries[0])
    _reduce(entries[0], entries[1], entries[-1], len(entries) == 3, is_inverse, level, anisotropy)
    return level, anisotropy


def inverse_diagonal(weight: np.ndarray, anisotropy: np.ndarray) -> np.ndarray:
    """Return W_QQ and W_UU (2, pixel), from `weight` = 1 / v (pixel) and `anisotropy` = e (2, pixel)."""
    _invert(weight, anisotropy, diagonal := np.empty(anisotropy.shape))
    return diagonal


def times_inverse(anisotropy: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return v W times the Q and U in `values` (2, pixel), for `anisotropy` = e (2, pixel)."""
    (first, second), (q, u) = anisotropy.astype(float), values
    return np.array([q - first * q - second * u, u + first * u - second * q]) / (1 - first**2 - second**2)


@kernel
def _reduce(
    qq: np.ndarray,
    qu: np.ndarray,
    uu: np.ndarray,
    has_qu: bool,
    is_inverse: bool,
    level: np.ndarray,
    out: np.ndarray,
) -> None:
    for p in range(len(level)):
        mean, gap, cross = 0.5 * qq[p] + 0.5 * uu[p], 0.5 * qq[p] - 0.5 * uu[p], qu[p] if has_qu else 0.0
        scale = (-1.0 if is_inverse else 1.0) / mean
        room = 1 - (gap * scale) ** 2 - (cross * scale) ** 2
        is_usable = (room > 1e-6) & (mean > 0)
        unusable = np.nan if np.isnan(mean + cross) else -1.0 if (room < -1e-3) | (mean < 0) else 0.0
        level[p] = (mean * room if is_inverse else mean) if is_usable else unusable
        out[0, p], out[1, p] = gap * scale if is_usable else 0.0, cross * scale if is_usable else 0.0


@kernel
def _invert(weight: np.ndarray, anisotropy: np.ndarray, out: np.ndarray) -> None:
    for p in range(len(weight)):
        first, second = np.float64(anisotropy[0, p]), np.float64(anisotropy[1, p])
        scale = weight[p] / (1 - first * first - second * second)
        out[0, p], out[1, p] = scale * (1 - first), scale * (1 + first)
