"""Test whether the model of the foregrounds fits the channels' B spectra."""

from typing import NamedTuple

import numpy as np

from daskmem.kernels.tensors.reduction import Reduced, inverse_square_root

_SLACK = 1.1  # on chi^2. Foregrounds lie in patches, and so have fewer modes than a Gaussian sky


class Misfit(NamedTuple):
    name: str
    chi2: float
    degrees: int

    @property
    def chance(self) -> float:
        """That a right model gives a larger chi^2."""
        from scipy.special import chdtrc  # slow to import

        return float(chdtrc(self.degrees, self.chi2 / _SLACK))


def misfits(data: Reduced, covariance: np.ndarray) -> list[Misfit]:
    """Compare S with the fitted `covariance` C (band, row, row), band by band and in the sum over bands.

        chi^2 = (n / 2) |C^-1/2 S C^-1/2 - 1|^2

    The norm is that of Frobenius. A missing foreground is alike in all bands, so the sum shows it sooner.
    """
    root, rows = inverse_square_root(covariance), covariance.shape[1]
    misfit, entries = root @ data.spectra @ root - np.eye(rows), rows * (rows + 1) // 2
    # With few modes the statistic has a long tail, so those bands count only in the sum.
    enough = data.modes > 5 * rows
    each = data.modes[enough] @ np.sum(misfit[enough] ** 2, axis=(1, 2)) / 2
    summed = np.sum(np.tensordot(data.modes, misfit, 1) ** 2) / (2 * data.modes.sum())
    return [
        Misfit("bands", float(each), max(int(enough.sum()) * entries, 1)),
        Misfit("sum", float(summed), entries),
    ]


def shape_misfit(values: np.ndarray, covariance: np.ndarray, fixed: np.ndarray, design: np.ndarray) -> Misfit:
    """Compare the CMB's bandpowers (band) with the best fit of `fixed` + `design` (band, theta) theta."""
    root = np.linalg.inv(np.linalg.cholesky(covariance))
    scaled, target = root @ design, root @ (values - fixed)
    left = target - scaled @ np.linalg.lstsq(scaled, target)[0]
    return Misfit("shape", float(left @ left), max(len(values) - design.shape[1], 1))
