"""Measure the channels' relative gains on the CMB, in bands and regions where it outshines all else.

A map is taken to be its gain times the sky, plus noise. An ILC with weights v (channel) gives a rough CMB,
and each channel's covariance with that is proportional to its gain:

    g proportional to p = (Sigma - N) v

g (channel) is the gains. Sigma (channel, channel) is the covariance of the band maps, and the diagonal N is
their noise variance, both in CMB units. The method is the project's own (docs/local.md, "Gains").
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskmem.kernels.linear import loose_ilc, whitener

_LOOSENESS = (
    0.1,
    0.03,
    0.01,
    0.01,
)  # in each round, gain errors below this cannot make the weights cancel the CMB
_LEFTOVER = (
    0.02  # the foreground that stays in the cleaned map, over the CMB; it acts like a chance correlation
)
_NOISE_DOUBT = 0.3  # of the stated noise power
_SPREADS = np.geomspace(1e-4, 0.1, 61)  # that the channels' gains might have
_MEASURED = 0.5  # a gain is measured if the data leave less than this of its variance
_EVIDENCE = 6.0  # in log evidence: gains start to move from 1 at half of this, and move in full from it
UNMEASURED_SIGMA = 0.005  # the spread that errors assume, unless the data show a larger


class Measurement(NamedTuple):
    """The covariance, noise variance and number of modes of one band's maps, for the channels in it."""

    channels: np.ndarray
    covariance: np.ndarray  # (channel, channel)
    noise: np.ndarray  # (channel)
    modes: float


class Gains(NamedTuple):
    """Values and sigmas (channel) are relative to the mean of the measured ones. The others stay at 1."""

    value: np.ndarray
    sigma: np.ndarray
    measured: np.ndarray
    covariance: np.ndarray  # (channel, channel)


def fit_gains(bands: Sequence[Measurement], response: np.ndarray, is_needed: bool = False) -> Gains:
    """Fit the gains to all the `bands`. `response` (channel) is the CMB's, for gains of 1.

    Each round makes the ILC with the gains of the round before, so it needs less tolerance of their errors.
    Gains stay at 1 unless these bands show a need, or another test has shown that the fit `is_needed`.
    """
    count, response = len(response), np.maximum(response, 1e-70)  # far up the Wien tail it underflows
    identity, shift = np.eye(count), np.zeros(count)
    for looseness in _LOOSENESS:
        rows = [
            _constraints(b, response[b.channels], 1 + shift[b.channels], looseness) @ identity[b.channels]
            for b in bands
        ]
        if not sum(map(len, rows)):
            return Gains(
                np.ones(count),
                np.full(count, UNMEASURED_SIGMA),
                np.zeros(count, bool),
                UNMEASURED_SIGMA**2 * identity,
            )
        shift, doubt, spread = _posterior(np.vstack(rows), is_needed)
    relative = identity - _average_of(measured := _measured(doubt, spread))
    covariance = relative @ doubt @ relative.T
    return Gains(
        np.where(measured, 1 + relative @ shift, 1), np.sqrt(np.diag(covariance)), measured, covariance
    )


def _constraints(band: Measurement, response: np.ndarray, gains: np.ndarray, looseness: float) -> np.ndarray:
    """Return rows A (any, channel) such that A g is 0 for the true gains g, with independent errors of 1.

        X = 1 - p v^T / P,    P = v . p
        Cov(X g) = X [Sigma (1 / n + _LEFTOVER^2) / P + diag(_NOISE_DOUBT N v / P)^2] X^T

    P is the power of the rough CMB, and n is the band's number of modes. The three terms are for chance, for
    the foreground left in that CMB, and for misstated noise. A is X with one redundant row dropped, whitened
    by this covariance. It has no rows if no CMB is seen.

    v is from `loose_ilc`, with the present `gains` and this `looseness`.
    """
    if len(response) < 2 or band.modes < 1:
        return np.empty((0, len(response)))
    identity, noise = np.eye(len(response)), band.noise / response**2
    covariance = band.covariance / np.outer(response, response) + np.diag(3 * noise / band.modes)
    weights = loose_ilc(covariance, gains, looseness)
    pull = (covariance - np.diag(noise)) @ weights
    if (power := weights @ pull) < 10 * weights**2 @ noise / np.sqrt(band.modes):
        return identity[:0]
    # Only ratios are measured: these are the differences that a CMB with the gains pull / power is not in.
    rows = np.delete(identity - np.outer(pull / power, weights), np.argmax(np.abs(weights)), axis=0)
    scatter = rows @ covariance @ rows.T / power * (1 / band.modes + _LEFTOVER**2)
    scatter += (rows * (_NOISE_DOUBT * noise * weights / power) ** 2) @ rows.T
    return whitener(scatter) @ rows


def _posterior(rows: np.ndarray, is_needed: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the mean (channel) and covariance of g - 1, and the width s of its Gaussian prior about 0.

        covariance = (A^T A + 1 / s^2)^-1,    mean = -b covariance A^T A e

    A is `rows` (any, channel), and e is a vector of ones. ln s is the mean over _SPREADS, weighted by the
    evidence. b rises from 0 to 1 with the best log evidence against s = 0; see _EVIDENCE. For the covariance
    and the width that are returned, s is raised to at least UNMEASURED_SIGMA.
    """
    left, values, axes = np.linalg.svd(rows, full_matrices=False)
    data = -left.T @ rows.sum(axis=1)
    variance = 1 + np.outer(_SPREADS, values) ** 2
    evidence = 0.5 * np.sum(data**2 * (1 - 1 / variance) - np.log(variance), axis=1)
    # A soft choice, so that rounding cannot change it.
    spread = float(np.exp(np.average(np.log(_SPREADS), weights=np.exp(evidence - evidence.max()))))
    belief = np.clip(evidence.max() / _EVIDENCE * 2 - 1, float(is_needed), 1)
    shift = belief * axes.T @ (data * spread**2 * values / (1 + (spread * values) ** 2))
    spread = max(spread, UNMEASURED_SIGMA)
    learnt = 1 - 1 / (1 + (spread * values) ** 2)
    return shift, spread**2 * (np.eye(rows.shape[1]) - (axes.T * learnt) @ axes), spread


def _measured(doubt: np.ndarray, spread: float) -> np.ndarray:
    """Return which gains (channel) are measured, each judged against the channel that suits it best.

        min_d Var(g_c - g_d) < _MEASURED 2 s^2

    `doubt` is the gains' covariance, and s is `spread`, so 2 s^2 is that variance under the prior.
    """
    between = np.add.outer(np.diag(doubt), np.diag(doubt)) - 2 * doubt + np.diag(np.full(len(doubt), np.inf))
    return between.min(axis=1) < 2 * spread**2 * _MEASURED


def _average_of(chosen: np.ndarray) -> np.ndarray:
    return chosen / max(chosen.sum(), 1)
