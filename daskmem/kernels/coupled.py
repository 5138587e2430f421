"""The mode-by-mode algebra of the coupled problem: minimise 1/2 sum_p (d - Y G h)^2 / sigma^2 - alpha S(h).

Vectors are complex (row, mode). Their inner product counts each m > 0 twice, for its mirror mode, which
makes analysis the adjoint of synthesis; gradients are taken in that metric.
"""

from dataclasses import dataclass

import numpy as np

from daskmem.kernels.entropy import Penalty
from daskmem.kernels.jit import kernel
from daskmem.kernels.linear import inverse_root
from daskmem.kernels.modes import Span, is_real, multipoles


@dataclass(frozen=True)
class Preconditioner:
    """M = U (Y^T sigma^2 Y) U^T + rest: the pseudo-inverse of Seljebotn et al. (2019).

    For even noise it is the inverse of the per-mode Hessian. Unlike that, it knows where on the sky the
    data are weak, for the price of two more transforms a channel.
    """

    pseudo_inverse: np.ndarray  # U (l, field, channel)
    rest: np.ndarray  # (l, field, field)

    @classmethod
    def of(cls, gain: np.ndarray, weights: np.ndarray, penalty: Penalty) -> "Preconditioner":
        """From G (l, channel, field), and each channel's typical w_lm."""
        precision = float(penalty.curvature(np.zeros(1))[0]) / 2
        scale = np.sqrt(weights / precision)
        projection, root = inverse_root(gain.mT * scale)
        inverse = root @ root.mT
        return cls(root @ projection.mT * scale, inverse @ inverse / precision)


class Modes:
    """Operations on vectors (row, mode) of one span of modes."""

    def __init__(self, lmax: int, span: Span) -> None:
        self._ell, real = multipoles(lmax, span), is_real(lmax, span)
        self._count = np.where(real, 1.0, 2.0)
        self._to_parts = np.sqrt(self._count / 2)  # a real mode has twice the variance in its one part

    def times(self, matrices: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """Multiply each mode by the matrix (l, row out, row in) of its l."""
        out = np.zeros((matrices.shape[1], len(self._ell)), complex)
        _multiply(np.ascontiguousarray(matrices), self._ell, np.ascontiguousarray(vector), out)
        return out

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(np.sum((a.real * b.real + a.imag * b.imag) @ self._count))

    def penalty_gradient(self, penalty: Penalty, h: np.ndarray) -> np.ndarray:
        return penalty.slope(self._parts(h)).view(complex) * (self._to_parts / self._count)

    def penalty_along(self, penalty: Penalty, h: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The penalty's first and second derivative along `direction`, at h."""
        at, along = self._parts(h), self._parts(direction)
        return np.array([np.vdot(penalty.slope(at), along), np.vdot(penalty.curvature(at), along**2)])

    def _parts(self, vector: np.ndarray) -> np.ndarray:
        return (vector * self._to_parts).view(float)


@kernel
def _multiply(matrices: np.ndarray, ell: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    for mode in range(len(ell)):
        for i in range(len(out)):
            real = imaginary = 0.0
            for j in range(len(vector)):
                real += matrices[ell[mode], i, j] * vector[j, mode].real
                imaginary += matrices[ell[mode], i, j] * vector[j, mode].imag
            out[i, mode] = complex(real, imaginary)
