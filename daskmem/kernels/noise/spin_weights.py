"""The statistical weight of each mode of E and of B.

    w^E, w^B = sum_pixels [(a^2 + b^2) (W_QQ + W_UU) / 4 +- a b (W_QQ - W_UU) / 2]

The upper sign is for E. W is the inverse of a pixel's covariance of Q and U, and its entry W_QU drops out. a
and b are the harmonics of spin 2 and -2 for this (l, m), without their factor exp(i m phi).

This extends eq. 11 of Stolyarov et al. (2005) to polarisation, and is the project's own
(docs/polarisation.md, "The method"). Both a^2 + b^2 and a b are the same on a ring and on its mirror. The
scaling against underflow and the grouping of rings are those of weights.py.
"""

import math

import numpy as np

from daskmem.kernels.jit import helper, kernel
from daskmem.kernels.noise.weights import (
    NEGLIGIBLE,
    SCALE,
    STEPS,
    accumulate,
    depth_of,
    drain,
    first_group,
    in_lanes,
)
from daskmem.kernels.simd import (
    FOLDED_LANES,
    LANES,
    aligned_zeros,
    folded_vectors,
    if_less,
    largest,
    magnitude,
    vectors,
)
from daskmem.kernels.sphere.modes import Span, first_mode, modes_of_orders, orders_covering


def spin_weights_of_modes(folded: np.ndarray, lmax: int, modes: Span) -> np.ndarray:
    """Return w_lm (E and B, pattern, mode) for the span `modes`.

    `folded` (pattern, 2, 2 nside) holds the sums of W_QQ and of W_UU over each ring and its mirror.
    """
    unlike = np.flatnonzero(np.any(folded[:, 0] != folded[:, 1], axis=1))
    theta, means = in_lanes(folded.sum(axis=1) / 4)
    gaps = in_lanes((folded[unlike, 0] - folded[unlike, 1]) / 2)[1]
    work = aligned_zeros(2, STEPS, LANES), aligned_zeros(len(folded) + len(unlike), STEPS, FOLDED_LANES)
    orders = orders_covering(lmax, modes)
    start, stop = modes_of_orders(lmax, orders)
    sums = np.zeros((len(folded) + len(unlike), stop - start))
    cosine, sine, log_halves = np.cos(theta), np.sin(theta), np.log([np.sin(theta / 2), np.cos(theta / 2)])
    for m in range(*orders):
        first, low = first_group(sine, lmax, m), max(m, 2)
        powers = np.array([[abs(m - 2), m + 2], [m + 2, abs(m - 2)]])
        log_start = np.tensordot(powers, log_halves[:, first:], 1) + _log_first_norm(m)
        depth = depth_of(log_start[0])
        values = np.exp(log_start - depth * math.log(SCALE))
        values[1] *= -1 if m == 1 else 1
        offset = first_mode(lmax, m) - start + low - m
        _one_order(m, lmax, cosine[first:], values, depth, means, gaps, *work, sums, offset)
    sums = sums[:, modes[0] - start : modes[1] - start]
    weights = np.array([sums[: len(folded)]] * 2)
    weights[0, unlike] += sums[len(folded) :]
    weights[1, unlike] -= sums[len(folded) :]
    return weights


def _log_first_norm(m: int) -> float:
    """Return ln K for the first harmonics of this order, at l = max(m, 2).

        |a| = K sin(theta / 2)^|m - 2| cos(theta / 2)^(m + 2)
        K^2 = (2 l + 1) / (4 pi) (2 l)! / ((m + 2)! |m - 2|!)

    For b the sine and the cosine change places.
    """
    ell = max(m, 2)
    ways = math.lgamma(2 * ell + 1) - math.lgamma(m + 3) - math.lgamma(abs(m - 2) + 1)
    return 0.5 * (ways + math.log((2 * ell + 1) / (4 * math.pi)))


@helper
def _recurrence(m: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the coefficients of the recurrence in l at one m, indexed from l = max(m, 2).

        y_(l+1) = (slope cos(theta) -+ shift) y_l - y_(l-1)

    The harmonic is norm times y. The upper sign is for a, and the lower for b.
    """
    slope, shift, norm = np.empty(count), np.empty(count), np.empty(count + 1)
    for k in range(count):
        ell = float(max(m, 2) + k + 1)
        slope[k] = ell * math.sqrt((4 * ell * ell - 1) / ((ell - m) * (ell + m) * (ell - 2) * (ell + 2)))
        shift[k] = 2 * m / (ell * (ell - 1))
    norm[0] = norm[1] = 1.0
    for k in range(1, count):
        norm[k + 1] = norm[k - 1] * (slope[k] / slope[k - 1])
    for k in range(count):
        slope[k] *= norm[k] / norm[k + 1]
        shift[k] *= slope[k]
    return slope, shift, norm


@kernel
def _one_order(
    m: int,
    lmax: int,
    ring_cosine: np.ndarray,
    starts: np.ndarray,
    ring_depth: np.ndarray,
    ring_means: np.ndarray,
    ring_gaps: np.ndarray,
    product_lanes: np.ndarray,
    partial_sums: np.ndarray,
    out: np.ndarray,
    offset: int,
) -> None:
    """Write one order's sums over rings to out[:, offset:].

    The first rows get a^2 + b^2 times `ring_means`, which are (W_QQ + W_UU) / 4. The others get a b times
    `ring_gaps`, which are (W_QQ - W_UU) / 2.
    """
    groups, count = len(ring_cosine), lmax + 1 - max(m, 2)
    skipped = ring_means.shape[1] - groups
    cosine, depth, means, gaps = (
        vectors(ring_cosine),
        vectors(ring_depth),
        vectors(ring_means),
        vectors(ring_gaps),
    )
    current, previous = vectors(starts), vectors(np.zeros((2, groups, LANES)))
    squares, products = vectors(product_lanes[0]), vectors(product_lanes[1])
    of_means, of_gaps = folded_vectors(partial_sums[: len(means)]), folded_vectors(partial_sums[len(means) :])
    slopes, shifts, norm = _recurrence(m, count + STEPS)

    for first in range(0, count, STEPS):
        slope, shift = slopes[first:], shifts[first:]
        for group in range(groups):
            x, a, b = cosine[group], current[0, group], current[1, group]
            a_before, b_before = previous[0, group], previous[1, group]
            for step in range(STEPS):
                squares[step] = a * a + b * b
                if len(gaps):
                    products[step] = a * b
                a, a_before = (slope[step] * x - shift[step]) * a - a_before, a
                b, b_before = (slope[step] * x + shift[step]) * b - b_before, b

            surfaced = if_less(depth[group], 0.5, 1.0, 0.0)
            size = magnitude(a) + magnitude(a_before)  # in the north, b never outgrows it
            if largest(surfaced * size) > NEGLIGIBLE:
                accumulate(squares, surfaced, means, skipped + group, of_means)
                accumulate(products, surfaced, gaps, skipped + group, of_gaps)

            rises = if_less(1.0, size, 1.0 - surfaced, 0.0)
            shrink = if_less(rises, 0.5, 1.0, SCALE)
            current[0, group], previous[0, group] = shrink * a, shrink * a_before
            current[1, group], previous[1, group] = shrink * b, shrink * b_before
            depth[group] -= rises
        drain(partial_sums, norm[first:], out, offset + first, count - first)
