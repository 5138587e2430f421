"""The statistical weight of each mode of a map whose noise is independent between pixels.

    w_lm = sum_pixels |Y_lm|^2 / sigma^2

This is the diagonal of the inverse noise covariance: Stolyarov et al. (2005), eq. 11, with eq. 5 or A6.
Pixels in a cut are left out of the sum. For even noise on a full sky it is 1 / (Omega sigma^2), the inverse
of eq. A2. |Y_lm| is the same along a ring and its mirror image, so only sums of 1 / sigma^2 over those are
needed. One set of such sums, up to a scale, is called a pattern.

The way to compute it is the project's own (docs/method.md, "Data and weights"). In every direction, u_lm =
|Y_lm|^2 / (2 l + 1) obeys

    (l + m + 1) u[l, m + 1] + (l - m) u[l, m] = (l - m - 1) u[l - 1, m + 1] + (l + m) u[l - 1, m]

and so does any weighted sum of it over pixels. So each order m follows from the one before, with no sum over
rings. This subtracts, and so loses digits for modes that lie in a cut and have next to no weight. Those are
summed over rings after all.
"""

import math

import numpy as np

from daskmem.kernels.jit import helper, kernel
from daskmem.kernels.simd import (
    FOLDED_LANES,
    LANES,
    Vec,
    aligned_zeros,
    fold,
    folded_vectors,
    if_less,
    largest,
    magnitude,
    vectors,
)
from daskmem.kernels.sphere.modes import Span, first_mode, modes_of_orders, orders_covering
from daskmem.kernels.sphere.rings import highest_order, rings_of

STEPS = 32  # multipoles between two checks of the scale; Y_lm grows by less than 1e60 over them
SCALE = 2.0**-300  # sin(theta)^m underflows, so a value is kept as p * SCALE**depth
NEGLIGIBLE = 1e-18  # a Y_lm below this adds nothing
_FAINT = 1e-2  # of the weights that it follows from: a weight below this has lost too many digits


def fold_rings(ring_sums: np.ndarray) -> np.ndarray:
    """Add each southern ring to its northern mirror: (..., 4 nside - 1) to (..., 2 nside)."""
    equator = ring_sums.shape[-1] // 2
    folded = ring_sums[..., : equator + 1].copy()
    folded[..., :equator] += ring_sums[..., :equator:-1]
    return folded


def rounding_of(dtypes: list[np.dtype]) -> float:
    """By how much ring sums of proportional maps may differ, if the maps had these types."""
    return max([1e-12, *(2 * float(np.finfo(dtype).eps) for dtype in dtypes)])


def distinct_patterns(rows: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Group proportional rows (channel, ring), so that each group needs one recurrence.

    Returns the patterns (pattern, ring), and for each channel its pattern's index and a scale:
    rows[i] = scale[i] * patterns[index[i]], to the relative `tolerance`.
    """
    scale = rows.sum(axis=1)
    patterns: list[np.ndarray] = []
    index = []
    for row in rows / np.where(scale > 0, scale, 1)[:, None]:
        twins = [i for i, known in enumerate(patterns) if np.allclose(row, known, rtol=tolerance, atol=0)]
        index.append(twins[0] if twins else len(patterns))
        if not twins:
            patterns.append(row)
    return np.array(patterns), np.array(index), scale


def weights_of_modes(folded: np.ndarray, lmax: int, modes: Span) -> np.ndarray:
    """Return w_lm (pattern, mode) for the span `modes`.

    `folded` (pattern, 2 nside) holds the sums of 1 / sigma^2 over each ring and its mirror, from
    `fold_rings`.
    """
    theta, ring_weights = in_lanes(folded)
    work = aligned_zeros(STEPS, LANES), aligned_zeros(len(folded), STEPS, FOLDED_LANES)
    orders = orders_covering(lmax, modes)
    start, stop = modes_of_orders(lmax, orders)
    weights, cosine, sine = np.empty((len(folded), stop - start)), np.cos(theta), np.sin(theta)
    log_sine, peaks = np.log(sine), np.zeros(len(folded))
    for m in range(*orders):
        offset, count = first_mode(lmax, m) - start, lmax + 1 - m
        faint = _from_order_before(m, 0, count, weights, offset, peaks) if offset else count
        if faint:
            first = first_group(sine, lmax, m)
            log_start = m * log_sine[first:] + log_sectoral_norm(m)
            depth = depth_of(log_start)
            value = np.exp(log_start - depth * math.log(SCALE))
            _over_rings(m, m + faint - 1, cosine[first:], value, depth, ring_weights, *work, weights, offset)
            _from_order_before(m, faint, count, weights, offset, peaks)
        peaks = np.maximum(peaks * (faint < count), weights[:, offset : offset + count].max(axis=1))
    return weights[:, modes[0] - start : modes[1] - start]


def in_lanes(folded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Arrange the rings in groups: return their theta (group, LANES) and sums (pattern, group, LANES)."""
    count, rings = folded.shape
    theta = np.pad(rings_of(rings // 2).theta[:rings], (0, -rings % LANES), mode="edge").reshape(-1, LANES)
    ring_weights = aligned_zeros(count, len(theta), LANES)
    ring_weights.reshape(count, theta.size)[:, :rings] = folded
    return theta, ring_weights


def first_group(sine: np.ndarray, lmax: int, m: int) -> int:
    """Return the first group of rings that counts for this m. Those before it are too near the pole."""
    return int(np.searchsorted(highest_order(lmax, sine[:, -1]), m))


def depth_of(log_value: np.ndarray) -> np.ndarray:
    """Return how many factors of SCALE to take out of a value with this logarithm."""
    return np.maximum(np.floor(log_value / math.log(SCALE)), 0)


def log_sectoral_norm(m: int) -> float:
    """Return ln |Y_mm| on the equator. Elsewhere Y_mm has a further factor sin(theta)^m.

    |Y_mm|^2 = Gamma(m + 3/2) / (2 pi^(3/2) Gamma(m + 1))
    """
    return 0.5 * (math.lgamma(m + 1.5) - math.lgamma(m + 1) - math.log(2 * math.pi**1.5))


@helper
def _recurrence(m: int, lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of the Legendre recurrence in l at one m, scaled to save a multiplication.

    y_(l+1) = slope[l - m] cos(theta) y_l - y_(l-1),    |Y_lm| = norm[l - m] |y_l|
    """
    count = lmax + 1 - m + STEPS
    slope, norm = np.empty(count), np.empty(count + 1)
    for k in range(count):
        ell = float(m + k + 1)
        slope[k] = math.sqrt((4 * ell * ell - 1) / ((ell - m) * (ell + m)))
    norm[0] = norm[1] = 1.0
    for k in range(1, count):
        norm[k + 1] = norm[k - 1] * (slope[k] / slope[k - 1])
    for k in range(count):
        slope[k] *= norm[k] / norm[k + 1]
    return slope, norm


@helper
def accumulate(squares: Vec, surfaced: Vec, weight: Vec, group: int, sums: Vec) -> None:
    """Add one group of rings' `squares`, times each pattern's `weight`, to `sums` (pattern, STEPS).

    `surfaced` is 0 in lanes whose values still carry a factor of SCALE, and 1 in the others. Patterns go
    three at a time where possible, because with fewer the loads from memory limit the speed.
    """
    in_threes = len(sums) - len(sums) % 3
    for i in range(0, in_threes, 3):
        a, b, c = (
            surfaced * weight[i, group],
            surfaced * weight[i + 1, group],
            surfaced * weight[i + 2, group],
        )
        for step in range(STEPS):
            square = squares[step]
            sums[i, step] += fold(a * square)
            sums[i + 1, step] += fold(b * square)
            sums[i + 2, step] += fold(c * square)
    for i in range(in_threes, len(sums)):
        a = surfaced * weight[i, group]
        for step in range(STEPS):
            sums[i, step] += fold(a * squares[step])


@helper
def drain(partial_sums: np.ndarray, norm: np.ndarray, out: np.ndarray, offset: int, left: int) -> None:
    """Move the sums of STEPS multipoles, or of those that are `left`, to out[:, offset:]."""
    for pattern in range(len(partial_sums)):
        for step in range(STEPS):
            total = 0.0
            for lane in range(FOLDED_LANES):
                total += partial_sums[pattern, step, lane]
                partial_sums[pattern, step, lane] = 0.0
            if step < left:
                out[pattern, offset + step] = total * norm[step] ** 2


@kernel
def _over_rings(
    m: int,
    lmax: int,
    ring_cosine: np.ndarray,
    sectoral: np.ndarray,
    ring_depth: np.ndarray,
    ring_weights: np.ndarray,
    square_lanes: np.ndarray,
    partial_sums: np.ndarray,
    out: np.ndarray,
    offset: int,
) -> None:
    """Write w_lm for l = m..lmax to out[:, offset:], by the sum over rings. All patterns share a recurrence.

    Rings come in groups (group, LANES). The first three arrays lack the groups nearest the pole. They hold
    cos(theta), and |Y_mm| as `sectoral` times SCALE to the power `ring_depth`.
    """
    groups = len(ring_cosine)
    skipped = ring_weights.shape[1] - groups
    cosine, weight, depth = vectors(ring_cosine), vectors(ring_weights), vectors(ring_depth)
    current, previous = vectors(sectoral), vectors(np.zeros((groups, LANES)))
    squares, sums = vectors(square_lanes), folded_vectors(partial_sums)
    slopes, norm = _recurrence(m, lmax)

    for first in range(0, lmax + 1 - m, STEPS):
        slope = slopes[first:]
        for group in range(groups):
            x, y, y_before = cosine[group], current[group], previous[group]
            for step in range(STEPS):
                squares[step] = y * y
                y, y_before = slope[step] * x * y - y_before, y

            surfaced = if_less(depth[group], 0.5, 1.0, 0.0)
            size = magnitude(y) + magnitude(y_before)
            if largest(surfaced * size) > NEGLIGIBLE:
                accumulate(squares, surfaced, weight, skipped + group, sums)

            rises = if_less(1.0, size, 1.0 - surfaced, 0.0)
            shrink = if_less(rises, 0.5, 1.0, SCALE)
            current[group], previous[group] = shrink * y, shrink * y_before
            depth[group] -= rises

        drain(partial_sums, norm[first:], out, offset + first, lmax + 1 - m - first)


@kernel
def _from_order_before(
    m: int, first: int, count: int, out: np.ndarray, offset: int, peaks: np.ndarray
) -> int:
    """Write w_lm for l - m = first..count - 1 to out[:, offset + first:], from the order m - 1.

        (l + m) w[l, m] = q ((l + m - 1) w[l - 1, m - 1] + (l - m) w[l - 1, m]) - (l - m + 1) w[l, m - 1]

    Here q = (2 l + 1) / (2 l - 1), and the order m - 1 ends just before `offset`. Return how many l, from l =
    m on, must be summed over rings to include all weights below _FAINT times their pattern's peak.
    """
    faint = 0
    for k in range(first, count):
        ell, new, known = float(m + k), offset + k, offset + k - count - 1
        scale = 1 / (ell + m)
        lower = scale * (2 * ell + 1) / (2 * ell - 1)
        own, below, beside = k * lower, (ell + m - 1) * lower, (k + 1) * scale
        for i in range(len(out)):
            value = below * out[i, known] - beside * out[i, known + 1] + own * out[i, new - 1]
            out[i, new] = value
            if value < _FAINT * peaks[i]:
                faint = k + 1
    return faint
