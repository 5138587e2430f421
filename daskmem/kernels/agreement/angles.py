"""Fit the channels' polarisation angles against each other.

A band map Z = E + i B gains the phase 2 alpha if its channel is turned by alpha. The covariance
H = <Z Z^dagger> of channels that are not turned is real, whatever their spectra, gains and noise, and even if
the sky has EB of its own. So the phases are those that make it real. A turn of all channels is not seen.
"""

from collections.abc import Sequence

import numpy as np

from daskmem.kernels.agreement.reference import precision

_ROUNDS, _DONE = 60, 1e-7
_FLOOR = 3e-3  # of a channel's rms: no two maps are trusted to be more alike than this
_WIDEST = np.radians(10)  # the error of an angle that is still called measured
_ANISOTROPY = 2  # foregrounds and uneven noise have fewer independent modes, by about this factor


def turned(covariance: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return the `covariance` (part, channel, part, channel) of E and B, with these `angles` taken out."""
    cosine, sine = np.cos(2 * angles), np.sin(2 * angles)
    undo = np.array([[cosine, sine], [-sine, cosine]])
    return np.einsum("pac,acbd,qbd->pcqd", undo, covariance, undo)


def fit_angles(
    covariances: Sequence[np.ndarray], modes: Sequence[float], start: np.ndarray, channels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the angles (channel) in radians, and their errors, which are infinite if they are not measured.

    Only these `channels` take part. The phases theta = 2 alpha maximise the Gaussian likelihood of the bands'
    `covariances`, by Newton steps from the angles `start`:

        sum_bands n (R o R^-1 - 1) step = -sum_bands n sum_j (R^-1 o Im H)_ij,    R = Re H

    n is a band's number of `modes`, and o multiplies entry by entry. Twice the matrix on the left is the
    Fisher matrix. The angles are relative to the median of the measured ones.
    """
    angles, own, identity = start.copy(), np.ix_(channels, channels), np.eye(len(channels))
    for _ in range(_ROUNDS):
        fisher, pull = 1e-6 * identity, np.zeros(len(channels))
        for covariance, count in zip(covariances, modes, strict=True):
            (ee, eb), (be, bb) = turned(covariance, angles).transpose(0, 2, 1, 3)
            real = (ee + bb)[own] * (1 + _FLOOR**2 * identity)
            inverse = precision(real) * max(count - 2 * len(channels), 0) / _ANISOTROPY
            fisher += real * inverse - np.diag(np.sum(real * inverse, axis=1))
            pull -= np.sum(inverse * (be - eb)[own], axis=1)
        angles[channels] += (step := np.clip(np.linalg.solve(fisher, pull) / 2, -0.2, 0.2))
        if np.abs(step).max() < _DONE:
            break
    doubt = np.linalg.inv(fisher) / 8
    between = np.add.outer(np.diag(doubt), np.diag(doubt)) - 2 * doubt + np.diag(np.full(len(doubt), np.inf))
    found, sigma = np.zeros(len(start)), np.full(len(start), np.inf)
    if (measured := between.min(axis=1) < _WIDEST**2).any():
        # The median's error is near that of the channels round the middle of the ranks in precision.
        variance = np.median(between[np.ix_(measured, measured)].clip(max=4 * _WIDEST**2), axis=1)
        values = angles[channels[measured]]
        found[channels[measured]] = (values - np.median(values) + np.pi / 2) % np.pi - np.pi / 2
        sigma[channels[measured]] = np.sqrt(variance)
    return found, sigma
