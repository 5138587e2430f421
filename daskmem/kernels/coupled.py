"""The algebra on modes for the coupled solve, which keeps the coupling that cuts and uneven noise cause.

The solve finds the hidden variables h of all modes together, by minimising

    F(h) = 1/2 sum_channels sum_pixels (d - Y G h)^2 / sigma^2 - alpha sum S(h)

Here d is a channel's map. S is the entropy of per_mode/entropy.py, summed over the real and imaginary parts
of all fields and modes; for m = 0 it is S(h / sqrt 2). The other symbols are in kernels/__init__.py. The
first term uses the whole inverse noise covariance of Stolyarov et al. (2005), eq. 5, of which the paper keeps
only the diagonal (eq. 11). The solve is the project's own (docs/method.md, "The coupled solve").

Vectors are complex (row, mode). Their inner product counts each m > 0 twice, once for its mirror mode -m:

    <x, y> = sum_(m = 0) Re(x* y) + 2 sum_(m > 0) Re(x* y)

This makes analysis the adjoint of synthesis, up to the pixel area. Gradients are taken in this metric.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from daskmem.kernels.jit import kernel
from daskmem.kernels.linear import inverse_root
from daskmem.kernels.per_mode.entropy import Penalty
from daskmem.kernels.sphere.modes import Span, runs_of

LEAST_SAY = 0.1  # the least leverage at which the preconditioner takes a channel through the pixels
_BLOCK = 2**13  # modes of one row, whose temporary arrays stay in the cache


@dataclass(frozen=True)
class Preconditioner:
    """An approximate inverse M of the Hessian of F, after the pseudo-inverse of Seljebotn et al. (2019).

        M = U (Omega^2 Y^H sigma^2 Y) U^T + rest
        U = H^-1 G^T w,    H = G^T w G + p,    rest = p H^-2

    H (l, field, field) is the Hessian of one mode at h = 0, w is each channel's typical weight, and p is
    `Penalty.precision`. The bracket is each channel's noise covariance (Stolyarov et al. 2005, eq. A3), which
    stages/coupled/passes.py applies. For even noise the bracket is 1 / w, and M = H^-1. Unlike H^-1, M allows
    for where on the sky the data are weak, for the price of two more transforms a channel.

    Those transforms end at the last l where the channel's leverage exceeds a limit. The leverage is the share
    of a channel's own data that the fitted model follows:

        leverage_c = (G U)_cc

    Above that l the channel's noise counts as even. Its column u of U is set to zero, and u u^T / w is added
    to `rest`.
    """

    pseudo_inverse: np.ndarray  # U (l, field, channel)
    rest: np.ndarray  # (l, field, field)
    tops: list[int]  # (channel): U is zero above this l

    @classmethod
    def of(
        cls, gain: np.ndarray, weights: np.ndarray, penalty: Penalty, least_say: float
    ) -> "Preconditioner":
        """Build it from G = `gain` (l, channel, field) and w = `weights` (channel).

        `least_say` is the limit on the leverage.
        """
        precision = penalty.precision
        scale = np.sqrt(weights / precision)
        projection, root = inverse_root(gain.mT * scale)
        inverse = root @ root.mT
        ell, whitened = np.arange(len(gain))[:, None], root @ projection.mT
        tops = np.max(ell * (np.sum(projection**2, axis=2) > least_say), axis=0)
        beyond = whitened * (ell > tops)[:, None]
        rest = (inverse @ inverse + beyond @ beyond.mT) / precision
        return cls((whitened - beyond) * scale, rest, tops.tolist())


def as_table(matrices: np.ndarray) -> np.ndarray:
    """Reorder (l, row out, row in) to (row out, row in, 2 l), repeated for the real and imaginary parts."""
    return np.repeat(matrices.transpose(1, 2, 0), 2, axis=2)


class Modes:
    """Operations on vectors (row, mode) of one span of modes."""

    def __init__(self, lmax: int, span: Span) -> None:
        self._runs, self._length = runs_of(lmax, span), span[1] - span[0]
        self._real = min(max(lmax + 1 - span[0], 0), self._length)  # so many modes have m = 0

    def times(
        self, table: np.ndarray, vector: np.ndarray, onto: np.ndarray | None = None, scale: float = 1.0
    ) -> np.ndarray:
        """Return scale M_l x_lm for each mode of x = `vector`, added in place to `onto` if that is given.

        `table` holds the matrices M_l, from `as_table`.
        """
        out = np.empty((len(table), self._length), complex) if onto is None else onto
        _multiply(table, scale, onto is not None, *self._runs, vector.view(float), out.view(float))
        return out

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        """Return the inner product <a, b> over this span."""
        return float(2 * np.vdot(a, b).real - np.vdot(a[:, : self._real], b[:, : self._real]).real)

    def add_penalty_gradient(self, penalty: Penalty, h: np.ndarray, sign: int, onto: np.ndarray) -> None:
        """Add `sign` times the gradient of the penalty P = -alpha S at `h` to `onto`, both (field, mode).

            gradient = P'(s h) / (2 s)

        This acts on the real and imaginary parts apart, with s = 1 for m > 0 and 1 / sqrt 2 for m = 0.
        """
        for scale, (at, out) in self._blocks(h, onto):
            out += penalty.slope(at if scale == 1 else scale * at) * (sign / (2 * scale))

    def penalty_along(
        self, penalty: Penalty, h: np.ndarray, direction: np.ndarray, length: float
    ) -> np.ndarray:
        """Return the two sums that a line search needs of the penalty P = -alpha S.

            gain in slope = sum [P'(h + t x) - P'(h)] x,    curvature = sum P''(h + t x) x^2

        x is `direction` (field, mode) and t is `length`. The sums run over real and imaginary parts, and for
        m = 0 both h and x are first divided by sqrt 2.
        """
        sums = np.zeros(2)
        for scale, (at, along) in self._blocks(h, direction):
            if scale != 1:
                at, along = scale * at, scale * along
            moved = at + length * along
            sums += (penalty.slope(moved) - penalty.slope(at)) @ along, penalty.curvature(moved) @ along**2
        return sums

    def _blocks(self, *vectors: np.ndarray) -> Iterator[tuple[float, list[np.ndarray]]]:
        """Yield a scale, and blocks of the vectors viewed as real numbers.

        The scale is 1 / sqrt 2 for m = 0, because such a mode has all of its variance in its real part.
        """
        edges = sorted({0, *range(self._real, self._length, _BLOCK), self._length})
        for rows in zip(*vectors, strict=True):
            for start, stop in pairwise(edges):
                yield 0.5**0.5 if start < self._real else 1.0, [row[start:stop].view(float) for row in rows]


@kernel
def _multiply(
    table: np.ndarray,
    scale: float,
    adds: bool,
    runs: np.ndarray,
    first_ell: np.ndarray,
    vector: np.ndarray,
    out: np.ndarray,
) -> None:
    for run in range(len(first_ell)):
        start, stop = 2 * runs[run], 2 * runs[run + 1]
        for i in range(len(out)):
            target = out[i, start:stop]
            if not adds:
                target[:] = 0
            first, paired = 2 * first_ell[run], len(vector) - len(vector) % 2
            for j in range(0, paired, 2):  # two at a time halve the stores, which are the limit
                a, b = table[i, j, first:], table[i, j + 1, first:]
                x, y = vector[j, start:stop], vector[j + 1, start:stop]
                for k in range(len(target)):
                    target[k] += scale * (a[k] * x[k] + b[k] * y[k])
            for j in range(paired, len(vector)):
                a, x = table[i, j, first:], vector[j, start:stop]
                for k in range(len(target)):
                    target[k] += scale * a[k] * x[k]
