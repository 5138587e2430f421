"""How much noise a channel shows, from the part of it that no other channel predicts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskmem.kernels.agreement.reference import unpredicted

_SIGMAS = 5
_FEWEST_MODES = 50
_LOWEST = 4  # multipoles, from l = 0
ABOVE_STEEP_NOISE = 25  # a map shows the sky from this many times that power, which is rare by chance


class NoiseShown(NamedTuple):
    """Each channel's noise power over the stated one. They are NaN for a channel that is in no band."""

    noise: np.ndarray  # if all that is not predicted is noise
    most_noise: np.ndarray  # whatever the sky is
    white_noise: np.ndarray  # as `noise`, if that is the same in every band; a foreground's would fall with l


def noise_shown(
    covariances: Sequence[np.ndarray],
    stated: Sequence[np.ndarray],
    modes: Sequence[float],
    unevenness: np.ndarray,
) -> NoiseShown:
    """From each band's covariance (channel, channel), `stated` noise (channel) and number of `modes`.

    `unpredicted` gives the variance u that the other channels leave in each, and the noise that should be in
    that. `noise` is the ratio of the two, in the band where it is least. `most_noise` is u over the channel's
    own noise, plus a margin for chance. A channel's `unevenness` divides the modes of its noise.
    """
    ratios, bounds = np.full((2, len(modes) + 1, len(unevenness)), np.nan)
    for band, (covariance, noise, n) in enumerate(zip(covariances, stated, modes, strict=True)):
        unique, expected = unpredicted(covariance, noise, n)
        own = (unique > 0) & (noise > 0) & (n / unevenness > _FEWEST_MODES + 2 * len(noise))
        ratios[band, own] = unique[own] / expected[own]
        bounds[band, own] = unique[own] / noise[own] * (1 + _SIGMAS * np.sqrt(2 * unevenness[own] / n))
    least, greatest = np.fmin.reduce(ratios), np.fmax.reduce(ratios)
    is_white = (greatest < 1.5 * least) & (np.isfinite(ratios).sum(axis=0) >= 3)
    return NoiseShown(least, np.fmin.reduce(bounds), np.where(is_white, least, np.nan))


def is_steep(noise: np.ndarray) -> np.ndarray:
    """(channel): whether most of the `noise` (l, channel) is in the lowest multipoles, as with a steep knee.

    A cut or a scan spreads those few modes over every l, and does so alike in all channels. So two maps of
    such noise can be strongly correlated by chance, however many modes they seem to have.
    """
    variance = (2 * np.arange(len(noise)) + 1)[:, None] * np.nan_to_num(noise, posinf=0)
    return variance[:_LOWEST].sum(axis=0) > variance[_LOWEST:].sum(axis=0)
