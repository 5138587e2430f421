"""The CMB's spectra that daskmem ships."""

from numbers import Integral, Real

import numpy as np

from daskmem.base.errors import InputError
from daskmem.io.tables.theory import cmb_spectrum
from daskmem.kernels.spectra.geometry import PAIRS


def theory_spectrum(lmax: int, pair: str = "TT", *, r: float = 0.0, scalars: float = 1.0) -> np.ndarray:
    """The CMB's power spectrum in a flat LambdaCDM model near Planck 2018's, from tables made with CAMB.

    Parameters
    ----------
    lmax : int
        The last multipole. The tables end at 8000, and are extrapolated beyond.
    pair : str
        "TT", "TE", "TB", "EE", "EB" or "BB". TB and EB are zero.
    r : float
        The ratio of tensors to scalars at k = 0.05 / Mpc, with no tilt.
    scalars : float
        A factor on the lensed scalar spectrum. For BB it is the amplitude of lensing.

    Returns
    -------
    numpy.ndarray
        C_l from l = 0, in uK_CMB^2.
    """
    if pair not in PAIRS:
        raise InputError(f"pair must be one of {', '.join(PAIRS)}, not {pair!r}")
    if not isinstance(lmax, Integral) or lmax < 2:
        raise InputError(f"lmax must be a whole number from 2 on, not {lmax!r}")
    if not all(isinstance(value, Real) and np.isfinite(value) for value in (r, scalars)):
        raise InputError(f"r and scalars must be numbers, not {r!r} and {scalars!r}")
    return np.zeros(lmax + 1) if pair in ("TB", "EB") else cmb_spectrum(lmax, pair, r, scalars)
