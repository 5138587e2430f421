"""Sigma and its Cholesky factor, at as many places at once as a SIMD number has lanes."""

import numpy as np

from daskmem.kernels.jit import helper
from daskmem.kernels.simd import Vec, splat, sqrt


@helper
def factorise(templates: np.ndarray, levels: Vec, factor: Vec) -> None:
    """Write L, with L L^T = Sigma, into the lower triangle of `factor`. Its diagonal is stored inverted.

    `levels` are the sources' powers, and then the channels' noise variances.
    """
    sources = len(templates)
    for i in range(len(factor)):
        for j in range(i + 1):
            entry = levels[sources + i] if i == j else splat(0.0)
            for k in range(sources):
                entry += levels[k] * templates[k, i, j]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            factor[i, j] = 1.0 / sqrt(entry) if i == j else entry * factor[j, j]


@helper
def whiten(factor: Vec, rows: Vec, row: int) -> None:
    """Multiply one of the `rows` (any, channel) by L^-1, in place."""
    for i in range(len(factor)):
        entry = rows[row, i]
        for k in range(i):
            entry -= factor[i, k] * rows[row, k]
        rows[row, i] = entry * factor[i, i]


@helper
def unwhiten(factor: Vec, rows: Vec, row: int) -> None:
    """Multiply it by L^-T. After `whiten`, it has then been multiplied by the inverse of Sigma."""
    for i in range(len(factor) - 1, -1, -1):
        entry = rows[row, i]
        for k in range(i + 1, len(factor)):
            entry -= factor[k, i] * rows[row, k]
        rows[row, i] = entry * factor[i, i]
