"""Let a patch that has extra channels learn from the wider sky that only the other channels see.

An ILC's chance error falls with the number of modes, and a patch has few. But only its extra channels, A, are
confined to it. The covariance of the lender's channels, P, is known from all of their sky. So the patch
measures only the regression of A on P, and the two are joined as for any data with missing values:

    S_AP = B S_PP,    S_AA = B S_PP B^T + R

B and R are the regression's coefficients and its residual covariance on the patch. The method is the
project's own (docs/surveys.md).
"""

import numpy as np

from daskmem.kernels.linear import whitener
from daskmem.kernels.local.pooling import Cells

_MOST_BORROWED = (
    10  # modes, for each of its own beyond the number of channels: the regression must carry them
)
_LEAST_KEPT = 0.2  # of the lender's variance in any direction, in case its noise is overstated


def with_borrowed_modes(own: Cells, lender: Cells, lent: list[int]) -> tuple[Cells, np.ndarray]:
    """Return the patch's cells with that covariance, and the modes (zone, tint) that S_PP now rests on.

    The `lender` has the channels that stand at the places `lent` among the patch's.
    """
    count, modes = own.noise.shape[-1], np.maximum(own.modes, 1e-6)
    available = np.maximum(lender.modes, modes)
    total = np.minimum(available, modes + _MOST_BORROWED * np.maximum(modes - count, 0))
    share = (1 - modes / total) / np.maximum(1 - modes / available, 1e-9)

    regular = own.covariance + _diagonal(own.noise / modes[..., None])
    whiten = whitener(regular[..., lent, :][..., lent])
    regression = regular[..., lent] @ whiten.mT @ whiten  # of all the channels, so P's rows are the identity
    regression[..., lent, :] = np.eye(len(lent))
    change = _with_noise(lender, own.noise[..., lent]) - own.among(lent).covariance
    covariance = own.covariance + share[..., None, None] * (regression @ change @ regression.mT)
    return own._replace(covariance=covariance), total


def _diagonal(values: np.ndarray) -> np.ndarray:
    return values[..., None] * np.eye(values.shape[-1])


def _with_noise(cells: Cells, noise: np.ndarray) -> np.ndarray:
    """Return their covariance as it would be with this `noise` in place of their own."""
    whiten = whitener(cells.covariance + _diagonal(cells.noise / np.maximum(cells.modes, 1e-6)[..., None]))
    values, axes = np.linalg.eigh(whiten @ _diagonal(noise - cells.noise) @ whiten.mT)
    root = np.linalg.solve(whiten, axes)
    return cells.covariance + (root * np.maximum(values, _LEAST_KEPT - 1)[..., None, :]) @ root.mT
