"""The maximum-entropy solve, which treats each mode apart from the others.

The likelihood and the prior are taken to factorise over modes (Stolyarov et al. 2005, eqs. 6 to 8). The
likelihood of a mode is exp(-chi^2) (eqs. 9 and 10), and its prior is exp(alpha S). R and L are real, so the
real and the imaginary part of h each minimise

    F(h) = sum_channels w (d - G h)^2 - alpha sum_fields S(h)

S is in entropy.py, and the other symbols are in kernels/__init__.py. For small h and alpha = 4 the answer is
the Wiener filter.

A mode with m = 0 is real, so its one part has twice the variance. Its d is divided by sqrt 2 before the
solve, and its results are multiplied by sqrt 2. Its likelihood is thus exp(-chi^2 / 2), a case that the
paper's eq. 9 does not set apart.

The minimiser is the project's own (docs/method.md, "One mode"): Newton's method with a limit on the step, on
LANES modes at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from daskmem.kernels.jit import helper, kernel
from daskmem.kernels.per_mode.entropy import Penalty
from daskmem.kernels.simd import (
    LANES,
    Vec,
    aligned_zeros,
    exponent,
    if_less,
    largest,
    load,
    magnitude,
    power_of_two_below,
    splat,
    sqrt,
    vectors,
)

MAX_STEPS = 200
_TOLERANCE = 1e-4  # on the last step in h; Newton leaves an error of about its square
# The penalty's curvature is alpha / psi, and psi changes no faster than h. So along a step towards zero of
# at most 0.9 psi, the mean curvature is under 1.7 times that at its start. With any factor below 2 the step
# lowers F, so no line search is needed.
_INWARD_LIMIT = 0.9
_DIAGONAL_LIFT = 1 + 1e-14  # keeps the factorisation positive; the gradient, and so the answer, is exact
_ATANH_SERIES = tuple(2 / k for k in range(21, 0, -2))
_CACHED_ELLS = 512  # modes are taken in blocks of so many l, whose tables stay in the cache
_ROOT_TWO = math.sqrt(2)


class Solution(NamedTuple):
    """The fields a, the residual of the data, and the number of modes that did not converge."""

    fields: np.ndarray  # (field, mode): L h
    residual: np.ndarray  # (channel, mode): d - R L h
    unconverged: int


def solve(
    data: np.ndarray,
    weights: np.ndarray,
    ell: np.ndarray,
    real: np.ndarray,
    gain: np.ndarray,
    factor: np.ndarray,
    penalty: Penalty,
    max_steps: int = MAX_STEPS,
) -> Solution:
    """Minimise F in each mode, and return the fields a = L h and the residual d - G h.

    `data` is d and `weights` is w, both (channel, mode). `ell` (mode) is each mode's multipole, and `real`
    (mode) marks those with m = 0. `gain` (l, channel, field) is G = R L. `factor` (l, field, field) is L, or
    the identity to get h itself. `penalty` holds alpha and the entropy's model level.
    """
    fields = np.empty((factor.shape[1], len(ell)), complex)
    residual = np.empty(data.shape, complex)
    channels, size = gain.shape[1:]
    shapes = [(channels, size), (4, channels), (3, size, size), (6, size), (2,)]
    unconverged = _solve(
        np.ascontiguousarray(data, complex),
        np.ascontiguousarray(weights, float),
        np.ascontiguousarray(ell, np.int64),
        LANES * np.argsort(ell[::LANES] // _CACHED_ELLS, kind="stable"),
        # A real mode has twice the variance in its one part: divided by sqrt 2, it is like any other.
        np.where(real, _ROOT_TWO, 1.0),
        np.ascontiguousarray(gain.transpose(1, 2, 0), float),
        np.ascontiguousarray(factor.transpose(1, 2, 0), float),
        float(penalty.alpha),
        float(penalty.level),
        max_steps,
        tuple(aligned_zeros(*shape, LANES) for shape in shapes),
        fields,
        residual,
    )
    return Solution(fields, residual, unconverged)


@helper
def entropy_terms(x: Vec) -> tuple[Vec, Vec]:
    """Return asinh x and its derivative 1 / sqrt(1 + x^2), for the cost of one root and one division.

    The C library's asinh would take the lanes one by one.
    """
    size, root = magnitude(x), sqrt(1.0 + x * x)
    z = size + root
    # log z = k log 2 + 2 atanh s, with s = (z - 2^k) / (z + 2^k); for k = 0 a form without cancellation.
    power = power_of_two_below(_ROOT_TWO * z)
    below = if_less(power, 1.5, 1.0 + root, z + power)
    inverse = 1.0 / (below * root)
    s = if_less(power, 1.5, size, z - power) * (root * inverse)
    square, series = s * s, splat(0.0)
    for coefficient in _ATANH_SERIES:
        series = series * square + coefficient
    value = math.log(2.0) * exponent(power) + s * series
    return if_less(x, 0.0, 0.0 - value, value), below * inverse


@helper
def _gather(table: np.ndarray, ell: np.ndarray, out: np.ndarray) -> None:
    """out[i, j, lane] = table[i, j, ell[lane]]. Nearly always the l are consecutive."""
    consecutive = len(ell) == LANES
    for lane in range(len(ell)):
        consecutive &= ell[lane] == ell[0] + lane
    whole = vectors(out)
    for i in range(table.shape[0]):
        for j in range(table.shape[1]):
            if consecutive:
                whole[i, j] = load(table, (i * table.shape[1] + j) * table.shape[2] + ell[0])
            else:
                for lane in range(len(ell)):
                    out[i, j, lane] = table[i, j, ell[lane]]


@helper
def _split(values: np.ndarray, start: int, stretch: np.ndarray, parts: np.ndarray) -> None:
    """Copy complex (row, mode) to (real or imaginary, row, lane), dividing the real part by `stretch`."""
    for row in range(len(values)):
        source, real, imaginary = values[row, start:], parts[0, row], parts[1, row]
        for lane in range(len(stretch)):
            real[lane], imaginary[lane] = source[lane].real, source[lane].imag
    for lane in range(len(stretch)):
        if stretch[lane] != 1.0:
            for row in range(len(values)):
                parts[0, row, lane] /= stretch[lane]


@helper
def _join(parts: np.ndarray, stretch: np.ndarray, values: np.ndarray, start: int) -> None:
    for row in range(len(values)):
        target, real, imaginary = values[row, start:], parts[0, row], parts[1, row]
        for lane in range(len(stretch)):
            target[lane] = complex(real[lane] * stretch[lane], imaginary[lane])


@helper
def _solve_in_place(normal: Vec, matrix: Vec, x: Vec, row: Vec) -> None:
    """Replace x by H^-1 x, by the L D L^T factorisation of H. This L and D are not the shared symbols.

    H has the diagonal of `matrix` and the lower triangle of `normal`. `matrix` is left holding L and 1 / D.
    """
    size = len(x)
    for i in range(size):
        pivot, value = matrix[i, i], x[i]
        for j in range(i):
            entry = normal[i, j]
            for k in range(j):
                entry -= row[k] * matrix[j, k]
            row[j] = entry
            lower = entry * matrix[j, j]
            matrix[i, j] = lower
            pivot -= entry * lower
            value -= lower * x[j]
        matrix[i, i], x[i] = 1.0 / pivot, value
    for i in range(size - 1, -1, -1):
        value = x[i] * matrix[i, i]
        for j in range(i + 1, size):
            value -= matrix[j, i] * x[j]
        x[i] = value


@helper
def _misfit(data: Vec, gain: Vec, h: Vec, channel: int) -> Vec:
    value = data[channel]
    for i in range(len(h)):
        value -= gain[channel, i] * h[i]
    return value


@helper
def _newton(
    data: Vec, weight: Vec, gain: Vec, normal: Vec, alpha: float, level: float, steps: int, h: Vec, work: Vec
) -> Vec:
    """Minimise F for one real problem in each lane, into `h`. Return 1 in lanes that did not converge.

    From h = 0, each step x solves

        [2 G^T w G + diag(alpha / psi)] x = 2 G^T w (d - G h) - alpha asinh(h / (2 mu))

    `weight` (channel) is 2 w, `normal` (field, field) is 2 G^T w G, and `level` is mu. The step is shortened
    if it would move any h towards zero by more than _INWARD_LIMIT times psi.
    """
    hessian, step, inverse_psi, row, pull = work
    channels, size = gain.shape
    for i in range(size):
        h[i] = splat(0.0)
    active, scale = splat(1.0), 0.5 / level
    for taken in range(steps):
        # Using the misfit d - G h, not `normal` times h, keeps the gradient exact beside very bright fields.
        for channel in range(channels):
            pull[channel] = weight[channel] * (_misfit(data, gain, h, channel) if taken else data[channel])
        for i in range(size):
            asinh, slope = entropy_terms(h[i] * scale) if taken else (splat(0.0), splat(1.0))
            descent, inverse_psi[i] = -alpha * asinh, scale * slope
            for channel in range(channels):
                descent += gain[channel, i] * pull[channel]
            step[i] = descent
            hessian[i, i] = _DIAGONAL_LIFT * normal[i, i] + alpha * inverse_psi[i]
        _solve_in_place(normal, hessian, step, row)

        furthest, moving = splat(_INWARD_LIMIT), splat(0.0)
        for i in range(size):
            reach = magnitude(step[i])
            inward = if_less(h[i] * step[i], 0.0, reach * inverse_psi[i], 0.0)
            furthest = if_less(furthest, inward, inward, furthest)
            moving = if_less(reach, _TOLERANCE * (1.0 + magnitude(h[i])), moving, 1.0)
        length = active * (_INWARD_LIMIT / furthest)
        for i in range(size):
            h[i] += length * step[i]
        # A finished lane stands still, so a mode's answer does not depend on its neighbours.
        active *= moving
        if largest(active) == 0.0:
            break
    return active


@kernel
def _solve(
    data: np.ndarray,
    weights: np.ndarray,
    ell: np.ndarray,
    starts: np.ndarray,
    stretch: np.ndarray,
    gain_table: np.ndarray,
    factor_table: np.ndarray,
    alpha: float,
    level: float,
    max_steps: int,
    space: tuple[np.ndarray, ...],
    fields: np.ndarray,
    residual: np.ndarray,
) -> int:
    channels, size, _ = gain_table.shape
    # Arrays named *_lanes hold the same memory as their SIMD views, lane by lane.
    gain_lanes, by_channel, squares, by_field, failed_lanes = space
    data_lanes, weight_lanes = by_channel[:2], by_channel[2]
    factor_lanes, field_lanes = squares[0], by_field[:2]
    gain, factor, weight = vectors(gain_lanes), vectors(factor_lanes), vectors(weight_lanes)
    parts, field, failed = vectors(data_lanes), vectors(field_lanes), vectors(failed_lanes)
    normal, hessian, columns = vectors(squares[1]), vectors(squares[2]), vectors(by_field[2:])
    h, weighted = columns[0], vectors(by_channel[3])
    work = hessian, columns[1], columns[2], columns[3], weighted
    unconverged = 0

    # At the end of the modes, spare lanes work on what they held before, and are not read.
    for start in starts:
        lane_ell, lane_stretch = ell[start : start + LANES], stretch[start : start + LANES]
        _split(data, start, lane_stretch, data_lanes)
        for channel in range(channels):
            source, target = weights[channel, start:], weight_lanes[channel]
            for lane in range(len(lane_ell)):
                target[lane] = 2.0 * source[lane]
        _gather(gain_table, lane_ell, gain_lanes)
        _gather(factor_table, lane_ell, factor_lanes)

        for i in range(size):
            for channel in range(channels):
                weighted[channel] = weight[channel] * gain[channel, i]
            for j in range(i + 1):
                entry = splat(0.0)
                for channel in range(channels):
                    entry += weighted[channel] * gain[channel, j]
                normal[i, j] = entry

        for part in range(2):
            values = parts[part]
            failed[part] = _newton(values, weight, gain, normal, alpha, level, max_steps, h, work)
            for channel in range(channels):
                values[channel] = _misfit(values, gain, h, channel)
            for i in range(size):
                entry = splat(0.0)
                for j in range(size):
                    entry += factor[i, j] * h[j]
                field[part, i] = entry

        _join(field_lanes, lane_stretch, fields, start)
        _join(data_lanes, lane_stretch, residual, start)
        for lane in range(len(lane_ell)):
            unconverged += failed_lanes[0, lane] + failed_lanes[1, lane] > 0.0
    return unconverged
