"""Check a model's CMB map by how much of it a blind method would remove, from the cross-spectra alone.

If the model is right, its CMB is uncorrelated with every difference of channels that holds no CMB. What the
best such difference removes is then due to chance. It is also the gap between the map's variance and that of
a harmonic ILC. The check is the project's own (docs/method.md, "The blind check").
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmem.kernels.linear import loose_ilc, quadratic_form, split_by_response, whitener
from daskmem.kernels.local.needlets import FADED

_FALSE_ALARMS = 1e-6  # in an octave
_ERROR_MARGIN = 3  # in power, over the model's stated error
# A cut's edge has both the large-scale CMB and the foregrounds, in few modes. So the variance that is
# removed by chance is larger, by the factor 1 + _EDGE_MARGIN / (1 + l / _EDGE_ELL).
_EDGE_MARGIN, _EDGE_ELL = 3, 48
# The harmonic ILC bears gain errors of this size. Variance beyond so many times its own is an excess.
_BLIND_LOOSENESS, _BLIND_MARGIN, _MODES_A_CHANNEL = 0.03, 1.3, 3
_WINDOW_DOUBT = 1e-2  # differences are never trusted to hold less than this of the CMB


class Gap(NamedTuple):
    """The result for the octave start <= l < stop. The other numbers are variances in the output map."""

    start: int
    stop: int
    found: float
    expected: float  # from the model's stated error and the blind method's chance error
    limit: float


def gaps(
    spectra: np.ndarray,
    modelled: np.ndarray,
    weights: np.ndarray,
    windows: np.ndarray,
    mixing: np.ndarray,
    error: np.ndarray,
    output_window: np.ndarray,
    sky_fraction: float | None,
) -> list[Gap]:
    """Return, for each octave of l, the variance that the best difference removes and the limit on it.

        found = b^T Z^-1 b,    b = sum_l q_l z (D - D_model) v,    Z = sum_l q_l z D z^T
        chance = tr[Z^-1 sum_l q_l^2 (v^T D v) z D z^T / n_l]
        limit = chance x / k + _ERROR_MARGIN sum_l q_l E_l

    D is `spectra` (l, channel, channel), and D_model, `modelled`, is what the model expects of it. The
    model's CMB has the weights v, `weights` (l, channel), and the error spectrum E, `error` (l). q_l is
    (2 l + 1) / (4 pi) times the square of `output_window` (l).

    The k rows of z (l, k, channel) are the differences. They cancel the CMB, whose response is `windows`
    (l, channel) times `mixing` (channel). Their covariance z D z^T gains a small term for errors in the
    windows. A chi^2 with k degrees of freedom exceeds x with the probability _FALSE_ALARMS.

    A bad model's CMB has far more variance than the true one, and its weights jump from l to l, so that no
    one difference removes its error. So v^T D v is scaled down to the variance V of a harmonic ILC. And
    `found` is at least the excess sum_l q_l v^T D v - _BLIND_MARGIN V.

    `sky_fraction` is None on a full sky. On a cut sky, n_l is lowered further for the edge.
    """
    from scipy.special import chdtri  # slow to import, and many runs do not need it

    found, lmax = [], len(spectra) - 1
    floor = 1e-5 if sky_fraction is None else 1e-2  # below it, what a cut leaks outweighs the sky
    for start, stop in pairwise([2, *(2**k for k in range(3, 20) if 1.5 * 2**k < lmax), lmax + 1]):
        part, ell = slice(start, stop), np.arange(start, stop)
        weakest = windows[part].min(axis=0)
        alive = np.flatnonzero((weakest > FADED * weakest.max()) & (weakest > floor) & (mixing != 0))
        if len(alive) < 2:
            continue
        in_cmb = np.eye(len(mixing))[alive] / (windows[part][:, alive] * mixing[alive])[:, :, None]
        level = quadratic_form(in_cmb, spectra[part]).mean(axis=0)
        reference, differences = split_by_response(np.ones(len(alive)), level + 1e-300)
        z, m = differences @ in_cmb, weights[part, :, None]
        in_map = (2 * ell + 1) / (4 * np.pi) * output_window[part] ** 2
        share = 1 if sky_fraction is None else sky_fraction / (1 + _EDGE_MARGIN / (1 + ell / _EDGE_ELL))
        modes, own = (2 * ell + 1) * share, (m.mT @ spectra[part] @ m)[:, 0, 0]
        if not (in_map @ own > 1e-200 and np.all(in_map @ quadratic_form(z, spectra[part]) > 1e-200)):
            continue
        covariance = np.tensordot(in_map, in_cmb @ spectra[part] @ in_cmb.mT, 1)
        power = in_map * quadratic_form(reference @ in_cmb[:, None], spectra[part])[:, 0]
        blind = _blind_variance(covariance, power.sum() ** 2 / np.sum(power**2 / modes))
        excess, own = in_map @ own - _BLIND_MARGIN * blind, own * min(blind / (in_map @ own), 1)
        doubt = _WINDOW_DOUBT**2 * own[:, None, None] * (differences @ differences.T)
        among = z @ spectra[part] @ z.mT + doubt
        whiten = whitener(np.tensordot(in_map, among, 1))
        shared = whiten @ (in_map @ (z @ (spectra[part] - modelled[part]) @ m)[:, :, 0])
        scatter = np.tensordot(in_map**2 * own / modes, among, 1)
        chance, stated = np.trace(whiten @ scatter @ whiten.T), in_map @ error[part]
        limit = chance * chdtri(len(shared), _FALSE_ALARMS) / len(shared) + _ERROR_MARGIN * stated
        found.append(
            Gap(start, stop, float(max(shared @ shared, excess)), float(chance + stated), float(limit))
        )
    return found


def _blind_variance(covariance: np.ndarray, modes: float) -> float:
    """Return the variance of a harmonic ILC, with what it cancels by chance put back.

    `covariance` (channel, channel) is in CMB units. The result is infinite if the `modes` are too few.
    """
    count = len(covariance)
    if modes < _MODES_A_CHANNEL * count:
        return np.inf
    weights = loose_ilc(covariance, np.ones(count), _BLIND_LOOSENESS)
    return float(weights @ covariance @ weights / (1 - (count - 1) / modes))
