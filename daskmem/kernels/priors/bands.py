"""The needlets of local priors. They are wider than the local method's, and their grids are finer.

Here whole fields are analysed from the band maps, not small corrections. The first band keeps l = 0 and 1:
with its mean, a Galactic map is faint where the sky is.
"""

import math
from collections.abc import Iterable

import numpy as np

from daskmem.kernels.local.needlets import (
    cosine_windows,
    lowest_multipole,
    reach_of,
    signal_starts,
    with_starts,
)

_PEAKS = (40, 100, 180, 300, 500, 800, 1200, 1800)
_LATER_RATIO, _NEAR = 1.5, 1.3  # between later peaks; and the least from the last one to the end
COARSE = 180  # the laws are fitted to the bands that begin by this l. They usually end at 300
FOR_MOMENTS = 300  # moments are solved in those that begin by this l: all that a beam of a degree leaves
_LEAST_NSIDE = 64  # the sum over pixels is then right to 1e-4 at low l


def prior_windows(windows: np.ndarray, lowest: int) -> list[np.ndarray]:
    """h (l) of each band from l = `lowest` on, for the channels' `windows` (l, channel)."""
    top, peaks = reach_of(windows), list(_PEAKS)
    while peaks[-1] < top:
        peaks.append(round(peaks[-1] * _LATER_RATIO))
    peaks = with_starts([peak for peak in peaks if peak * _NEAR <= top], signal_starts(windows))
    return cosine_windows(peaks, top, max(lowest, lowest_multipole(windows)))


def count_begun(filters: Iterable[np.ndarray], ell: int) -> int:
    """How many of the bands with these `filters` (l) begin by that l. The first always counts."""
    return max(sum(bool(own[: ell + 1].any()) for own in filters), 1)


def prior_grid(top: int, lmax: int) -> int:
    """The nside for a band that ends at `top`. The costly ones, where the beam has faded, get the least."""
    nside = max(top / (2.5 if top > 1000 else 2), min(_LEAST_NSIDE, lmax))
    return 4 * math.ceil(nside / 4)


def whitening(number: int, lmax: int) -> np.ndarray:
    """(l): it flattens a Galactic spectrum across the band of that number. The first is left as it is."""
    return np.arange(lmax + 1) + 8.0 if number else np.ones(lmax + 1)
