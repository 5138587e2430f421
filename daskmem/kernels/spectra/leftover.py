"""How much of a cleaned map's BB may be foregrounds. See docs/polarisation.md."""

import numpy as np

_LMAX = 300  # above which the stated leftover is right, and is subtracted
_REACH = 0.25  # in ln l, over which an excess is averaged
_UNSEEN = 100  # at multipole l, the real leftover may be this over l + 4 times the stated one


def possible_leftover(
    ell: np.ndarray, excess: np.ndarray, sigma: np.ndarray, stated: np.ndarray
) -> np.ndarray:
    """Return the foreground power that may be left at each `ell`, which may be the middles of bands.

    `excess` is BB less lensing's, with the error `sigma`. `stated` is the leftover that the channels'
    differences show. At low l the plane's B spreads over the whole sky, and several times more is left than
    they show. Any excess that stands above chance may then be foregrounds, up to that many times `stated`.
    """
    low, found = (ell >= 2) & (ell <= _LMAX) & np.isfinite(sigma) & (sigma > 0), np.zeros(len(ell))
    nearness = np.exp(-0.5 * (np.log(ell[low] / ell[low, None]) / _REACH) ** 2)
    weights = nearness / sigma[low] ** 2
    mean = weights @ excess[low] / weights.sum(axis=1)
    sigmas = weights @ excess[low] / np.sqrt(np.sum(weights * nearness, axis=1))
    found[low] = np.clip(sigmas - 1.5, 0, 1) * np.maximum(mean, excess[low])
    return np.minimum(found, stated * _UNSEEN / (ell + 4))
