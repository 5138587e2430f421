"""Wigner's d functions, by their standard recurrence in l.

    s_(l+1) d^(l+1) = (2 l + 1) [cos(theta) - m n / (l (l + 1))] d^l - s_l d^(l-1)
    s_l = sqrt((l^2 - m^2) (l^2 - n^2)) / l

Here d^l is d^l_mn(theta). It is zero for l < m, and starts from

    d^m = sqrt(binomial(2 m, m + n)) cos(theta / 2)^(m + n) sin(theta / 2)^(m - n)
"""

import math
from collections.abc import Iterator

import numpy as np

from daskmem.kernels.jit import kernel
from daskmem.kernels.sphere.modes import spans

_ROWS, _ANGLES = 128, 512  # of a block, which stays in the cache


def wigner_d(
    cosine: np.ndarray, count: int, spins: tuple[int, int]
) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """Yield d^l_mn for l < `count` in blocks: a slice of l, a slice of the angles, and values (l, angle).

    `cosine` (angle) is cos(theta). `spins` is (m, n); both must be even, with m >= |n|. For (0, 0) the
    functions are Legendre's P_l.
    """
    m, n = spins
    for angles in (slice(*span) for span in spans(len(cosine), _ANGLES)):
        x = cosine[angles]
        halves = ((1 + x) / 2) ** ((m + n) // 2) * ((1 - x) / 2) ** ((m - n) // 2)
        before, now = np.zeros_like(x), math.comb(2 * m, m + n) ** 0.5 * halves
        for start, stop in spans(count, _ROWS):
            _recur(x, m, n, start, before, now, rows := np.zeros((stop - start, len(x))))
            yield slice(start, stop), angles, rows


@kernel
def _recur(
    cosine: np.ndarray, m: int, n: int, start: int, before: np.ndarray, now: np.ndarray, rows: np.ndarray
) -> None:
    """Fill `rows` from l = `start` on, and move the last two of the recurrence past them."""
    for index in range(max(m - start, 0), len(rows)):
        ell, row = float(start + index), rows[index]
        size = math.sqrt((ell**2 - m**2) * (ell**2 - n**2)) / max(ell, 1.0)
        above = math.sqrt(((ell + 1) ** 2 - m**2) * ((ell + 1) ** 2 - n**2)) / (ell + 1)
        centre, rise, fall = m * n / max(ell * (ell + 1), 1.0), (2 * ell + 1) / above, size / above
        for i in range(len(row)):
            row[i] = now[i]
            before[i], now[i] = now[i], rise * (cosine[i] - centre) * now[i] - fall * before[i]
