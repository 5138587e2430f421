"""Measure how much of the CMB one channel holds, against a CMB that is made from other channels.

An ILC of all the channels cannot do this, because it cancels the CMB with the channel that is wrong. So the
channel under test never enters the reference. Nor is the reference taken to be clean. Its foregrounds are
bounded by the differences of its own channels, and that bound goes into the error.

Everything here is in CMB units, with the beams divided out.
"""

from typing import NamedTuple

import numpy as np

_NOISE_DOUBT = 0.04  # of the noise power, however well the maps confirm it
_CERTAIN = 4  # sigmas of the CMB's power


class BandSky(NamedTuple):
    """One band of l on the faint sky. A channel that is not in it has no variance."""

    covariance: np.ndarray  # (channel, channel)
    noise: np.ndarray  # (channel): its variance, no more than the maps allow
    doubt: np.ndarray  # (channel): by how much that may be wrong
    modes: float

    @classmethod
    def of(
        cls, covariance: np.ndarray, stated: np.ndarray, modes: float, gauge: np.ndarray | None = None
    ) -> "BandSky":
        """The `stated` noise is doubted as far as it fails to explain what no other channel predicts.

        That is judged on the maps, or on a `gauge` with the same noise and less sky, as B is for E.
        """
        unique, expected = unpredicted(covariance if gauge is None else gauge, stated, modes)
        noise = np.minimum(stated, unique * (1 + 2 * np.sqrt(2 / modes)))
        return cls(
            covariance, noise, np.hypot(_NOISE_DOUBT * noise, unique - expected).clip(max=unique), modes
        )

    def among(self, channels: np.ndarray) -> np.ndarray:
        """Those of these `channels` that are in the band."""
        return channels[np.diag(self.covariance)[channels] > 0]


def precision(covariance: np.ndarray) -> np.ndarray:
    """Return the inverse of a covariance whose entries span many decades, with zeros for absent channels."""
    variance = np.diag(covariance).real
    scale = np.divide(1, np.sqrt(variance), out=np.zeros(len(variance)), where=variance > 0)
    ridge = np.diag(np.where(variance > 0, 1e-9, 1))
    return np.linalg.inv(covariance * np.outer(scale, scale) + ridge) * np.outer(scale, scale)


def unpredicted(covariance: np.ndarray, noise: np.ndarray, modes: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the variance u that a regression on all other channels leaves in each, and the noise in that.

        u_c = n / (n - k + 1) / (Sigma^-1)_cc,    noise in it = N_c + sum_j b_j^2 N_j

    b are the regression's slopes, and N is `noise`. The first factor undoes the overfitting of n `modes` by k
    channels. Both results are (channel).
    """
    inverse = precision(covariance)
    unique = np.divide(1, np.diag(inverse), out=np.zeros(len(inverse)), where=np.diag(inverse) > 0)
    overfitting = modes / max(modes - np.count_nonzero(unique) + 1, 1)
    return unique * overfitting, (inverse * unique[:, None]) ** 2 @ noise


class Reference(NamedTuple):
    """A rough CMB from some `channels`. The last four are variances."""

    channels: np.ndarray
    weights: np.ndarray  # (these channels)
    variance: float
    power: float  # with the noise taken out
    foregrounds: float  # the most that is left of them
    noise_doubt: float

    @property
    def least_power(self) -> float:
        """What is certainly CMB."""
        return self.power - self.foregrounds - self.noise_doubt


def reference_cmb(
    band: BandSky, channels: np.ndarray, laws: np.ndarray, tolerance: float
) -> Reference | None:
    """Return an ILC of these `channels` that shuns both the real foregrounds and any possible ones.

        v proportional to (Sigma + F + tolerance^2 min_c(Sigma_cc) 1)^-1 e,    F = sum_s P_s s s^T

    e is a vector of ones, and s runs over the columns of `laws` (channel, law). P_s is the greatest power
    that a foreground with that law could have, from `_greatest_powers`. Gain errors below `tolerance` cannot
    make the weights cancel the CMB. The result is None unless most of its power is certainly CMB.
    """
    if len(channels := band.among(channels)) < 2 or band.modes < 5 * len(channels):
        return None
    covariance, noise = band.covariance[np.ix_(channels, channels)], band.noise[channels]
    laws = laws[channels] / (np.abs(laws[channels]).max(axis=0) + 1e-300)
    possible = (
        laws * _greatest_powers(covariance, noise, laws, _NOISE_DOUBT + np.sqrt(2 / band.modes))
    ) @ laws.T
    loose = tolerance**2 * np.diag(covariance).min() * np.eye(len(channels))
    weights = precision(covariance + possible + loose).sum(axis=1)
    weights /= weights.sum()
    variance = weights @ covariance @ weights
    powers = variance - weights**2 @ noise, weights @ possible @ weights
    found = Reference(
        channels, weights, variance, *powers, float(np.linalg.norm(weights**2 * band.doubt[channels]))
    )
    chance = np.sqrt(2 * (variance**2 - found.power**2).clip(0) / band.modes)
    return found if found.least_power > max(found.power / 2, _CERTAIN * chance) else None


def _greatest_powers(
    covariance: np.ndarray, noise: np.ndarray, laws: np.ndarray, margin: float
) -> np.ndarray:
    """No foreground has more power than any one channel shows, or any difference of two.

        P_s = min_ij Var(x_i - x_j) / (s_i - s_j)^2

    Var is less the noise, but for a share `margin` of it. With an empty channel as j, i counts alone too.
    """
    covariance, noise, laws = np.pad(covariance, (0, 1)), np.append(noise, 0), np.pad(laws, ((0, 1), (0, 0)))
    i, j = np.triu_indices(len(noise), 1)
    both = noise[i] + noise[j]
    seen = np.maximum(covariance[i, i] + covariance[j, j] - 2 * covariance[i, j] - both, 0)
    return np.min((seen + margin * both)[:, None] / ((laws[i] - laws[j]) ** 2 + 1e-30), axis=0)


def gain_against(band: BandSky, cmb: Reference, channel: int, tolerance: float) -> tuple[float, float, float]:
    """Return the channel's gain g, its error from chance, and a bound on its bias.

        g = b . e + Cov(r, y) / C,    r = x_c - b . x

    y is the reference, and C its power. The regression b on the reference's channels x takes out all that
    they predict, which leaves little foreground in r. The covariance is less the noise that r and y share.
    The bias is from foregrounds that they may share, from misstated noise, and from the gains of x.
    """
    others, weights = cmb.channels, cmb.weights
    covariance, shared = band.covariance[np.ix_(others, others)], band.covariance[others, channel]
    noise, doubt = band.noise[others], band.doubt[others]
    slopes = precision(covariance + tolerance**2 * cmb.power * np.eye(len(others))) @ shared
    rest = (shared @ weights - slopes @ (covariance @ weights - noise * weights)) / cmb.power
    residual = max(band.covariance[channel, channel] - slopes @ (2 * shared - covariance @ slopes), 0)
    its_noise = band.noise[channel] + slopes**2 @ noise
    its_foregrounds = max(residual - (1 - _NOISE_DOUBT) * its_noise - rest**2 * cmb.power, 0)
    biases = (
        np.sqrt(its_foregrounds * cmb.foregrounds) + abs(rest) * cmb.foregrounds,
        np.linalg.norm((slopes + rest * weights) * weights * doubt),
        tolerance * np.linalg.norm(slopes + rest * weights) * cmb.power,
    )
    chance = np.sqrt(residual * cmb.variance / (band.modes - len(others)))
    return float(slopes.sum() + rest), float(chance / cmb.power), float(np.linalg.norm(biases) / cmb.power)
