"""Relative gains from the CMB itself, in a band and zone where it outshines all else."""

import numpy as np

from daskmem.kernels.linear import whitener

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
_EVIDENCE = 6.0  # in log likelihood, before gains move from 1
UNMEASURED_SIGMA = 0.005  # the spread that errors assume, unless the data show a larger


def fit_gains(
    covariance: np.ndarray, noise: np.ndarray, modes: float, response: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The gains (channel), their errors, and which of them the data measure. The others stay at 1.

    `covariance` (channel, channel) and `noise` (channel) are of a band's maps, and `response` is the CMB's
    without gains. Gains and errors are relative to the mean of the measured ones.
    """
    count, identity = len(response), np.eye(len(response))
    covariance, noise = covariance / np.outer(response, response), noise / response**2
    covariance = covariance + np.diag(3 * noise / max(modes, 1e-6))
    gains = np.ones(count)
    for looseness in _LOOSENESS:
        weights = _weights(covariance + looseness**2 * np.diag(covariance).min() * identity, gains)
        pull = (covariance - np.diag(noise)) @ weights
        if count < 2 or (power := weights @ pull) < weights**2 @ noise / np.sqrt(max(modes, 1e-6)) * 10:
            return np.ones(count), np.full(count, UNMEASURED_SIGMA), np.zeros(count, bool)
        found = pull / power
        # Only ratios are measured: they are the differences that a CMB with the gains `found` is not in.
        rows = np.delete(identity - np.outer(found, weights), np.argmax(np.abs(weights)), axis=0)
        scatter = rows @ covariance @ rows.T / power * (1 / modes + _LEFTOVER**2)
        scatter += (rows * (_NOISE_DOUBT * noise * weights / power) ** 2) @ rows.T
        shift, doubt, spread = _posterior(rows, scatter)
        gains = 1 + shift
    relative = identity - _average_of(measured := _measured(doubt, spread))
    sigma = np.sqrt(np.einsum("ii->i", relative @ doubt @ relative.T))
    return np.where(measured, 1 + relative @ shift, 1), sigma, measured


def _weights(covariance: np.ndarray, response: np.ndarray) -> np.ndarray:
    scale = np.diag(covariance) ** -0.5
    weights = scale * np.linalg.solve(covariance * np.outer(scale, scale), scale * response)
    return weights / (weights @ response)


def _posterior(rows: np.ndarray, scatter: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Of gains - 1, given rows @ gains = 0 within `scatter`, and a spread about 0 that the evidence picks."""
    whiten = whitener(scatter)
    left, values, axes = np.linalg.svd(whiten @ rows, full_matrices=False)
    data = -left.T @ whiten @ rows.sum(axis=1)
    variance = 1 + np.outer(_SPREADS, values) ** 2
    evidence = 0.5 * np.sum(data**2 * (1 - 1 / variance) - np.log(variance), axis=1)
    # A soft choice, so that rounding cannot change it.
    spread = float(np.exp(np.average(np.log(_SPREADS), weights=np.exp(evidence - evidence.max()))))
    belief = np.clip(evidence.max() / _EVIDENCE * 2 - 1, 0, 1)
    learnt = 1 - 1 / (1 + (spread * values) ** 2)
    shift = belief * axes.T @ (learnt * data / values)
    spread = max(spread, UNMEASURED_SIGMA)
    learnt = 1 - 1 / (1 + (spread * values) ** 2)
    return shift, spread**2 * (np.eye(rows.shape[1]) - (axes.T * learnt) @ axes), spread


def _measured(doubt: np.ndarray, spread: float) -> np.ndarray:
    """Judged by its ratio to the channel that it is best known against."""
    between = np.add.outer(np.diag(doubt), np.diag(doubt)) - 2 * doubt + np.diag(np.full(len(doubt), np.inf))
    return between.min(axis=1) < 2 * spread**2 * _MEASURED


def _average_of(chosen: np.ndarray) -> np.ndarray:
    return chosen / max(chosen.sum(), 1)
