"""The maximum-entropy solution of each needlet coefficient, under the priors at its own place.

A source's amplitude is sqrt(p) h. Its doubts are Gaussian, so they join the noise. h has the entropic prior
of per_mode/entropy.py, whose model level is set so that a small h has a variance of 1. The penalty's slope is
then b asinh(h / b), which leaves a Gaussian's at the knee b = sqrt(2 alpha).

The minimum is a Wiener filter's whose prior has the mean m in place of 0:

    x = Sigma^-1 (d - A m),    h = m + A^T x,    m = h - b asinh(h / b)

A (channel, source) holds the amplitudes' readings times sqrt(p). These three are iterated from m = 0. Each
pass minimises a quadratic that lies above the convex objective, so it converges, with one factorisation.
"""

import math

import numpy as np

from daskmem.kernels.jit import helper, kernel
from daskmem.kernels.per_mode.mem import entropy_terms
from daskmem.kernels.priors.cholesky import factorise, unwhiten, whiten
from daskmem.kernels.priors.nodes import Corners
from daskmem.kernels.priors.sources import Sources
from daskmem.kernels.simd import LANES, Vec, aligned_zeros, if_less, largest, magnitude, splat, sqrt, vectors

ROOT = 4  # levels are interpolated as this root: nearly a logarithm, but undone by two products
_TOLERANCE = 1e-3  # on a step of m, whose unit is the prior's rms
_MOST_PASSES = 2000


def solve(
    sources: Sources,
    roots: np.ndarray,
    around: Corners,
    data: np.ndarray,
    alpha: float | None,
    noise_factors: np.ndarray | None = None,
) -> np.ndarray:
    """Return the outputs (output, pixel), from the band maps `data` (channel, pixel).

    `roots` (node, source + channel) are those of p and of n. With no `alpha` this is the Wiener filter.
    n is multiplied by any `noise_factors` (channel, pixel).
    """
    count, channels = len(sources), len(data)
    out = np.empty((sources.outputs.shape[1], data.shape[1]), np.float32)
    model = (
        sources.templates,
        np.ascontiguousarray(sources.readings[:count]),
        np.ascontiguousarray(sources.outputs[:count]),
        sources.covariance(sources.outputs, sources.readings),
    )
    shapes = (count + channels,), (channels, channels), (count + 1, channels), (2, count), (len(out),)
    work = tuple(aligned_zeros(*shape, LANES) for shape in shapes)
    factors = np.empty((0, 0), np.float32) if noise_factors is None else noise_factors.astype(np.float32)
    _solve(*model, roots, *around, data, factors, math.sqrt(2 * alpha) if alpha else 0.0, *work, out)
    return out


@helper
def _shift_the_mean(rows: Vec, means: Vec, knee: float) -> None:
    """`rows` are L^-1 A and then L^-1 d, which becomes L^-1 (d - A m). m is the first of the `means`."""
    last, moving = len(rows) - 1, splat(1.0)
    for _ in range(_MOST_PASSES):
        longest = splat(0.0)
        for k in range(last):
            h = means[0, k]
            for i in range(rows.shape[1]):
                h += rows[k, i] * rows[last, i]
            step = moving * (h - knee * entropy_terms(h * (1 / knee))[0] - means[0, k])
            means[1, k] = step
            longest = if_less(longest, magnitude(step), magnitude(step), longest)
        for k in range(last):
            means[0, k] += means[1, k]
            for i in range(rows.shape[1]):
                rows[last, i] -= rows[k, i] * means[1, k]
        # A lane that is done stands still, so that its answer does not depend on its neighbours.
        moving = if_less(longest, _TOLERANCE, 0.0, 1.0)
        if largest(moving) == 0:
            return


@kernel
def _solve(
    templates: np.ndarray,
    readings: np.ndarray,
    shares: np.ndarray,
    cross: np.ndarray,
    roots: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
    data: np.ndarray,
    factors: np.ndarray,
    knee: float,
    level_lanes: np.ndarray,
    factor_lanes: np.ndarray,
    row_lanes: np.ndarray,
    mean_lanes: np.ndarray,
    output_lanes: np.ndarray,
    out: np.ndarray,
) -> None:
    """An output is sum_k (p_k cross_k x + shares_k sqrt(p_k) m_k)."""
    levels, factor, rows = vectors(level_lanes), vectors(factor_lanes), vectors(row_lanes)
    means, outputs = vectors(mean_lanes), vectors(output_lanes)
    (sources, channels), count = readings.shape, data.shape[1]
    for start in range(0, count, LANES):
        for lane in range(LANES):
            pixel = min(start + lane, count - 1)
            for k in range(len(levels)):
                root = 0.0
                for corner in range(4):
                    root += weights[pixel, corner] * roots[nodes[pixel, corner], k]
                level_lanes[k, lane] = (root * root) * (root * root)
            for i in range(channels):
                row_lanes[sources, i, lane] = data[i, pixel]
            for i in range(len(factors)):
                level_lanes[sources + i, lane] *= factors[i, pixel]
        factorise(templates, levels, factor)
        for k in range(sources + 1):
            if k < sources:
                means[0, k], rms = splat(0.0), sqrt(levels[k])
                for i in range(channels):
                    rows[k, i] = rms * readings[k, i]
            if knee or k == sources:
                whiten(factor, rows, k)
        if knee:
            _shift_the_mean(rows, means, knee)
        unwhiten(factor, rows, sources)
        for row in range(len(out)):
            value = splat(0.0)
            for k in range(sources):
                if shares[k, row]:
                    value += shares[k, row] * sqrt(levels[k]) * means[0, k]
                for i in range(channels):
                    if cross[k, row, i]:
                        value += levels[k] * (cross[k, row, i] * rows[sources, i])
            outputs[row] = value
            for lane in range(min(LANES, count - start)):
                out[row, start + lane] = output_lanes[row, lane]
