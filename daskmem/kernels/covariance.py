"""A pixel's covariance of Q and U, as their mean variance times [[1 + e1, e2], [e2, 1 - e1]].

Most stages need only that mean, and so treat polarisation as they do intensity. e is the anisotropy.
"""

import numpy as np


def level_and_anisotropy(entries: np.ndarray, is_inverse: bool) -> tuple[np.ndarray, np.ndarray]:
    """From the rows QQ and UU, or QQ, QU and UU: the mean variance (pixel), and e (2, pixel).

    If the matrix `is_inverse`, so is the mean. It is zero where the matrix is singular to rounding, and
    negative where that is no covariance.
    """
    first, last = entries[0], entries[-1]
    with np.errstate(all="ignore"):
        level = first / 2 + last / 2
        anisotropy = np.array([first / 2 - last / 2, entries[1] if len(entries) == 3 else 0 * level]) / level
        room = 1 - np.sum(anisotropy**2, axis=0)
        is_usable = (room > 1e-6) & (level > 0)
        usable = level * room if is_inverse else level
        unusable = np.where(
            np.isnan(entries).any(axis=0), np.nan, np.where((room < -1e-3) | (level < 0), -1, 0)
        )
    anisotropy[:, ~is_usable] = 0
    return np.where(is_usable, usable, unusable).astype(
        entries.dtype
    ), -anisotropy if is_inverse else anisotropy


def inverse_diagonal(anisotropy: np.ndarray) -> np.ndarray:
    """W_QQ and W_UU (2, pixel), for a mean variance of 1."""
    first, second = anisotropy.astype(float)
    return np.array([1 - first, 1 + first]) / (1 - first**2 - second**2)


def times_inverse(anisotropy: np.ndarray, values: np.ndarray) -> np.ndarray:
    """That whole W, times Q and U (2, pixel)."""
    (first, second), (q, u) = anisotropy.astype(float), values
    return np.array([q - first * q - second * u, u + first * u - second * q]) / (1 - first**2 - second**2)
