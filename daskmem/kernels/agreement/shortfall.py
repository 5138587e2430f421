"""Find channels that lack the large scales, as they do if their filtering was not stated.

consensus.py tests each channel against all the rest. If several were filtered alike, they predict each other,
and pass. This test needs no CMB. Whatever the sky is made of, a channel c cannot be much fainter than the
faintest law makes it, beside another channel d:

    Var(x_c) >= S_d min_law (s_c / s_d)^2

S_d is the power in d that a third channel confirms, so noise that was not stated cannot raise it.
"""

from typing import NamedTuple

import numpy as np

from daskmem.kernels.agreement.consensus import Comparison
from daskmem.kernels.agreement.reference import BandSky

_ROOM = 3  # in power, for laws that are not listed, and for components that cancel by chance
_ALIKE = 0.8  # the correlation with which a third channel confirms a sky
_FEWEST_MODES = 10


class Shortfall(NamedTuple):
    """In this `band`, some channels have only these `shares` of the least power that the others imply."""

    band: int
    shares: dict[int, float]


def find_shortfall(comparison: Comparison) -> Shortfall | None:
    """Return that of the last band with the most such channels, or None.

    A channel counts only if it has enough power in a later band. Otherwise its fault is a gain or a beam.
    """
    laws = np.abs(np.column_stack([comparison.laws, np.ones(len(comparison.laws))])) + 1e-100
    least = np.min(laws[:, None] / laws, axis=2) ** 2
    shares = np.array([_shares(band, least) for band in comparison.bands]).reshape(-1, *least.shape)
    recovers = np.logical_or.accumulate(shares[::-1] > 1 / 2)[::-1]
    lowest = np.where(recovers & (shares < 1 / _ROOM), shares, np.inf).min(axis=2)
    found = [
        Shortfall(band, {int(c): float(own[c]) for c in np.flatnonzero(np.isfinite(own))})
        for band, own in enumerate(lowest)
    ]
    return max((own for own in found[::-1] if own.shares), key=lambda own: len(own.shares), default=None)


def _shares(band: BandSky, least: np.ndarray) -> np.ndarray:
    """(c, d): the power of c over the least that d implies. It is NaN where there is no test."""
    variance = np.where(np.diag(band.covariance) > 0, np.diag(band.covariance), np.nan)
    squared = np.nan_to_num(band.covariance**2 / np.outer(variance, variance))
    best = np.max(squared - np.diag(np.diag(squared)), axis=1)
    confirmed = np.where((best > _ALIKE**2) & (band.modes >= _FEWEST_MODES), best * variance, np.nan)
    return variance[:, None] / confirmed / least
