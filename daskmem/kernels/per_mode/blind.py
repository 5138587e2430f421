"""How much of a model's CMB map a blind method would remove, from the channels' cross-spectra.

If the model is right, its CMB is uncorrelated with every difference of channels that holds no CMB. What
the best such difference can take out is then chance alone. It is also the gap to a harmonic ILC.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmem.kernels.linear import quadratic_form, split_by_response, whitener
from daskmem.kernels.local.needlets import FADED

_FALSE_ALARMS = 1e-6  # in an octave
_ERROR_MARGIN = 3  # in power, over the model's stated error
# A cut's edge has both the large-scale CMB and the foregrounds, in few modes. So chance is up to this many
# times more at low l, and half of that at the second number.
_EDGE_MARGIN, _EDGE_ELL = 3, 48
_WINDOW_DOUBT = 1e-2  # differences are never trusted to hold less than this of the CMB


class Gap(NamedTuple):
    """In one octave of l. All are variances in the output map."""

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
    """`spectra` (l, channel, channel) are measured, and `modelled` is what the model expects of them.

    The model's CMB has the `weights` (l, channel) and the `error` spectrum. The CMB's response is
    `windows` (l, channel) times `mixing` (channel). `sky_fraction` is None on a full sky.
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
        differences = split_by_response(np.ones(len(alive)), level + 1e-300)[1]
        z, m = differences @ in_cmb, weights[part, :, None]
        in_map = (2 * ell + 1) / (4 * np.pi) * output_window[part] ** 2
        own = (m.mT @ spectra[part] @ m)[:, 0, 0]
        among = z @ spectra[part] @ z.mT + _WINDOW_DOUBT**2 * own[:, None, None] * (
            differences @ differences.T
        )
        if not np.all(np.diag(total := np.tensordot(in_map, among, 1)) > 1e-200):
            continue
        whiten = whitener(total)
        shared = whiten @ (in_map @ (z @ (spectra[part] - modelled[part]) @ m)[:, :, 0])
        share = 1 if sky_fraction is None else sky_fraction / (1 + _EDGE_MARGIN / (1 + ell / _EDGE_ELL))
        scatter = np.tensordot(in_map**2 * own / ((2 * ell + 1) * share), among, 1)
        chance, stated = np.trace(whiten @ scatter @ whiten.T), in_map @ error[part]
        limit = chance * chdtri(len(shared), _FALSE_ALARMS) / len(shared) + _ERROR_MARGIN * stated
        found.append(Gap(start, stop, float(shared @ shared), float(chance + stated), float(limit)))
    return found
