"""The CMB's spectra in a flat LambdaCDM model near Planck 2018's, from tables that were made with CAMB."""

from functools import cache
from pathlib import Path

import numpy as np

_COLUMNS = ("EE", "BB", "TE", "tensor TT", "tensor EE", "tensor BB", "tensor TE")


@cache
def _table(name: str) -> np.ndarray:
    return np.loadtxt(Path(__file__).with_name(name), unpack=True)


def cmb_spectrum(lmax: int, pair: str = "TT", r: float = 0.0, scalars: float = 1.0) -> np.ndarray:
    """C_l in uK^2: the lensed `scalars`, and tensors of the ratio r. Past l = 8000 it falls as l^-6."""
    from scipy.interpolate import CubicSpline  # slow to import, and intensity runs do not need it

    ell, (nodes, *columns) = np.arange(2, lmax + 1), _table("lcdm_polarisation.txt")
    inside = np.minimum(ell, nodes[-1])

    def column(name: str) -> np.ndarray:
        return CubicSpline(nodes, columns[_COLUMNS.index(name)])(inside)

    scalar = np.interp(inside, *_table("lcdm_spectrum.txt")) if pair == "TT" else column(pair)
    d_l = (scalars * scalar + r * column(f"tensor {pair}")) * (inside / ell) ** 4
    return np.concatenate([[0, 0], 2 * np.pi * d_l / (ell * (ell + 1))])
