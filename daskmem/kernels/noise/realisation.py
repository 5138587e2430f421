"""Estimate the noise's pattern on the sky and its spectrum from one realisation of it.

The realisation is half the difference of two splits of the data. The estimators are the project's own
(docs/noise.md, "Splits"). Two more functions find a survey's rim, where its coverage fades to nothing.
"""

from itertools import pairwise

import numpy as np

_SCATTER = 8 / 9  # the relative variance of one sample, a mean of three neighbouring squared steps
_MEDIAN_CHI2 = 2.366  # of three degrees of freedom
_STRICTNESS = 2  # a step in the pattern counts from this many times chance
_SLOPE_WANDER = 1.0  # by how much a spectrum's slope is expected to change in an e-fold of l
_KNOT_RATIO, _LEAST_KNOTS = 1.25, 20
_RIM, _FADED = 15, 50  # in variance, over a well observed pixel's
_MISMATCH, _MISMATCH_SIGMAS = 0.05, 5


def good_weight(weights: np.ndarray) -> float:
    """Return the weight of a well observed pixel: the upper quartile of a sample of 1 / variance.

    Neither a survey's noisy rim nor a small, deep field moves it much.
    """
    return float(np.quantile(weights, 0.75))


def rim_weight(weights: np.ndarray) -> float:
    """Return the weight below which a pixel belongs to the survey's rim, from a sample of 1 / variance.

    The rim is at most a fifth of the sample. The result is 0 unless the coverage fades to nothing.
    """
    faintest, fifth = np.quantile(weights, [0.01, 0.2])
    good = good_weight(weights)
    return float(min(good / _RIM, 0.99 * fifth)) if faintest < good / _FADED else 0.0


def step_power(values: np.ndarray) -> np.ndarray:
    """Return one estimate of the noise variance for each four consecutive pixels x_1 to x_4 of `values`.

        [(x_2 - x_1)^2 + (x_3 - x_2)^2 + (x_4 - x_3)^2] / 6

    Steps between neighbours leave large scales out.
    """
    return np.mean(np.diff(values.astype(float).reshape(-1, 4)) ** 2, axis=1) / 2


def smoothed_variance(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return a map of the variance, from the `sums` and `counts` of `step_power` in NESTED pixels.

    It works down from the whole sky. A pixel departs from its parent only as far as the samples show:

        v_pixel = v_parent (1 + b delta),    b = max(1 - _STRICTNESS s nu / sum(n delta^2), 0)

    delta is the mean of the pixel's n samples over the mean of its parent's, less 1. The sum runs over the
    parent's children, and nu is one less than the number of them that have samples. s is the relative
    variance of one sample.
    """
    levels = [(sums, counts)]
    while len(levels[-1][0]) > 1:
        sums, counts = (a.reshape(-1, 12 if len(a) == 12 else 4).sum(axis=1) for a in levels[-1])
        levels.append((sums, counts))
    steps = []
    for (sums, counts), (parent_sums, parent_counts) in pairwise(levels):
        sums, counts = (values.reshape(len(parent_sums), -1) for values in (sums, counts))
        expected = counts * (parent_sums / np.maximum(parent_counts, 1))[:, None]
        change = np.divide(sums, expected, out=np.ones_like(expected), where=expected > 0) - 1
        steps.append((change, np.sum(counts * change**2, axis=1), np.count_nonzero(counts, axis=1) - 1))
    # Smoothing leaves fewer independent samples, which the finest steps show.
    _, chi2, freedom = steps[0]
    scatter = max(_SCATTER, np.median(chi2[freedom == 3]) / _MEDIAN_CHI2 if np.sum(freedom == 3) > 30 else 0)
    variance = mean = levels[-1][0] / max(levels[-1][1][0], 1)
    for change, chi2, freedom in reversed(steps):
        believed = np.clip(1 - _STRICTNESS * scatter * freedom / np.maximum(chi2, 1e-30), 0, 1)
        variance = (variance[:, None] * (1 + believed[:, None] * change)).ravel()
    return np.maximum(variance, 1e-4 * mean)


def smooth_spectrum(power: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Return the likeliest smooth spectrum S (l) behind the measured spectrum P = `power` (l).

    ln S is piecewise linear in x = ln l, and minimises

        1/2 sum_(l >= 2) n_l (P_l / S_l + ln S_l) + 1/2 integral (d^2 ln S / dx^2)^2 dx / _SLOPE_WANDER^2

    n_l is `modes` (l), and the second derivative is a finite difference between the knots. P / S is capped at
    30, and l < 2 is extrapolated.
    """
    top, knots = len(power) - 1, [1.0]
    while knots[-1] < top:
        knots.append(knots[-1] + np.clip((_KNOT_RATIO - 1) * knots[-1], 1, max(top / _LEAST_KNOTS, 1)))
    x, at = np.log(np.maximum(np.arange(top + 1), 1)), np.log(knots)
    basis = np.array([np.interp(x, at, row) for row in np.eye(len(at))]).T
    bends = np.diff(np.diff(np.eye(len(at)), axis=0) / np.diff(at)[:, None], axis=0)
    stiffness = bends.T @ (bends * 2 / (at[2:] - at[:-2])[:, None]) / _SLOPE_WANDER**2
    weight, power = modes / 2 * (np.arange(top + 1) > 1), np.maximum(power, 1e-30 * power[2:].max())
    normal = (basis.T * weight) @ basis + stiffness + 1e-9 * np.eye(len(at))
    level = np.linalg.solve(normal, (weight * np.log(power)) @ basis)
    for _ in range(50):
        excess = np.minimum(power * np.exp(-basis @ level), 30) - 1
        level += np.clip(
            step := np.linalg.solve(normal, (weight * excess) @ basis - stiffness @ level), -1, 1
        )
        if np.abs(step).max() < 1e-6:
            break
    return np.exp(basis @ level)


def worst_mismatch(ratio: np.ndarray, modes: np.ndarray) -> tuple[float, int, int] | None:
    """Find where the `ratio` (l) of a measured to a stated spectrum differs most significantly from 1.

    It tries all l together, and each octave. For a mean ratio r over n `modes`, n r is a chi^2 variable. Its
    cube root is nearly Gaussian, so the significance in standard deviations is

        |r^(1/3) - 1 + 2 / (9 n)| sqrt(9 n / 2)

    Return r and the range of l, or None if no mismatch is both large and significant.
    """
    edges, found = [2, *(2**k for k in range(3, 20) if 1.5 * 2**k < len(ratio)), len(ratio)], []
    for start, stop in [(2, len(ratio)), *pairwise(edges)]:
        mean, count = float(np.average(ratio[start:stop], weights=modes[start:stop])), modes[start:stop].sum()
        sigmas = abs(np.cbrt(mean) - 1 + 2 / (9 * count)) * np.sqrt(4.5 * count)  # after Wilson and Hilferty
        if abs(mean - 1) > _MISMATCH and sigmas > _MISMATCH_SIGMAS:
            found.append((sigmas, (mean, start, stop)))
    return max(found)[1] if found else None
