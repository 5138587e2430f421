"""Wigner's d functions, by their recurrence in l."""

import math
from collections.abc import Iterator

import numpy as np

from daskmem.kernels.modes import spans

_ROWS = 128


def wigner_d(cosine: np.ndarray, count: int, spins: tuple[int, int]) -> Iterator[tuple[slice, np.ndarray]]:
    """d^l_mn (l, angle) for even m >= |n|, a few l at a time. With no spin these are Legendre's P_l."""
    m, n = spins
    halves = ((1 + cosine) / 2) ** ((m + n) // 2) * ((1 - cosine) / 2) ** ((m - n) // 2)
    before, now = np.zeros_like(cosine), math.comb(2 * m, m + n) ** 0.5 * halves

    def size(ell: int) -> float:
        return math.sqrt((ell**2 - m**2) * (ell**2 - n**2)) / max(ell, 1)

    for start, stop in spans(count, _ROWS):
        rows = np.zeros((stop - start, len(now)))
        for ell in range(max(start, m), stop):
            rows[ell - start] = now
            centred, above = cosine - m * n / (ell * (ell + 1)) if n else cosine, size(ell + 1)
            before, now = now, (2 * ell + 1) / above * centred * now - size(ell) / above * before
        yield slice(start, stop), rows
