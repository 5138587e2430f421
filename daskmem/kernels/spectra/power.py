"""Power spectra and cross-spectra of alm, as healpy's `alm2cl` defines them.

    C_l^xy = [x_l0 y_l0 + 2 sum_(m > 0) Re(x_lm y_lm*)] / (2 l + 1)

x and y are rows of `alm` (row, mode). Each function sums only over the span `modes`, so the results from
different spans add up to the whole spectrum.
"""

import numpy as np

from daskmem.kernels.jit import kernel
from daskmem.kernels.sphere.modes import Span, runs_of


def cross_power(alm: np.ndarray, lmax: int, modes: Span) -> np.ndarray:
    """These modes' share of the cross-spectra (l, row, row) of alm (row, mode)."""
    rows, columns = np.tril_indices(len(alm))
    spectra = np.empty((lmax + 1, len(alm), len(alm)))
    spectra[:, rows, columns] = spectra[:, columns, rows] = _power(alm, rows, columns, lmax, modes)
    return spectra


def power_between(alm: np.ndarray, count: int, lmax: int, modes: Span) -> np.ndarray:
    """These modes' share of the cross-spectra (l, row, row) between the first `count` rows and the rest."""
    rows, columns = np.indices((count, len(alm) - count)).reshape(2, -1)
    return _power(alm, rows, columns + count, lmax, modes).reshape(lmax + 1, count, -1)


def auto_power(alm: np.ndarray, lmax: int, modes: Span) -> np.ndarray:
    """These modes' share of the spectra (l, row) of alm (row, mode)."""
    rows = np.arange(len(alm))
    return _power(alm, rows, rows, lmax, modes)


def _power(alm: np.ndarray, rows: np.ndarray, columns: np.ndarray, lmax: int, modes: Span) -> np.ndarray:
    runs, first_ell = runs_of(lmax, modes)
    multiplicity = np.where(modes[0] + runs[:-1] <= lmax, 1.0, 2.0)
    sums = np.zeros((len(rows), lmax + 1))
    pairs = np.column_stack([rows, columns])
    _accumulate(np.ascontiguousarray(alm, complex), pairs, runs, first_ell, multiplicity, sums)
    return (sums / (2 * np.arange(lmax + 1) + 1)).T


@kernel
def _accumulate(
    alm: np.ndarray,
    pairs: np.ndarray,
    runs: np.ndarray,
    first_ell: np.ndarray,
    multiplicity: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add Re(x y*) times `multiplicity` to `sums` (pair, l). A run is a stretch of modes with one m."""
    for run in range(len(first_ell)):
        start, stop, count = runs[run], runs[run + 1], multiplicity[run]
        for pair in range(len(pairs)):
            a, b = alm[pairs[pair, 0], start:stop], alm[pairs[pair, 1], start:stop]
            out = sums[pair, first_ell[run] :]
            for i in range(len(a)):
                out[i] += count * (a[i].real * b[i].real + a[i].imag * b[i].imag)
