"""Whether a cleaned map still holds the CMB that the best channels see."""

from typing import NamedTuple

import numpy as np

from daskmem.kernels.agreement.consensus import Gain
from daskmem.kernels.agreement.reference import BandSky, Reference


class Cleaned(NamedTuple):
    """A cleaned map in one band, whose weights w may differ from cell to cell. All are means over cells."""

    weights: np.ndarray  # (channel)
    shared: np.ndarray  # (channel): Sigma w, its covariance with each channel
    variance: float


def retained(band: BandSky, cleaned: Cleaned, cmb: Reference) -> Gain:
    """Return the share of the reference's CMB that is in the cleaned map.

        (Sigma w - N w) . v / C

    v is the reference's weights, and C its power. The two maps hold the same CMB, so its cosmic variance
    cancels. Any ILC of k channels loses (k - 1) / n of the CMB by chance, which counts as a bias here.
    """
    own, shared = cmb.channels, cleaned.shared[cmb.channels] @ cmb.weights
    both = cleaned.weights[own] * cmb.weights
    difference = max(cleaned.variance - shared**2 / cmb.variance, 0)
    chance = np.sqrt(difference * cmb.variance / band.modes) / cmb.power
    bias = (cmb.foregrounds + np.linalg.norm((both - cmb.weights**2) * band.doubt[own])) / cmb.power
    value = (shared - both @ band.noise[own]) / cmb.power
    return Gain(*np.array([value, chance, bias + np.count_nonzero(cleaned.weights) / band.modes]))
