"""The mode-by-mode algebra of the coupled problem: minimise 1/2 sum_p (d - Y G h)^2 / sigma^2 - alpha S(h).

Vectors are complex (row, mode). Their inner product counts each m > 0 twice, for its mirror mode, which
makes analysis the adjoint of synthesis; gradients are taken in that metric.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from daskmem.kernels.jit import kernel
from daskmem.kernels.linear import inverse_root
from daskmem.kernels.per_mode.entropy import Penalty
from daskmem.kernels.sphere.modes import Span, runs_of

LEAST_SAY = 0.1  # a channel's say is the share of its own data that the fitted model follows
_BLOCK = 2**13  # modes of one row, whose temporary arrays stay in the cache


@dataclass(frozen=True)
class Preconditioner:
    """M = U (Y^T sigma^2 Y) U^T + rest: the pseudo-inverse of Seljebotn et al. (2019).

    For even noise it is the inverse of the per-mode Hessian. Unlike that, it knows where on the sky the
    data are weak, for the price of two more transforms a channel. Those end where the channel has little say
    in the fields; beyond, its noise counts as even, and its term is in `rest`.
    """

    pseudo_inverse: np.ndarray  # U (l, field, channel)
    rest: np.ndarray  # (l, field, field)
    tops: list[int]  # (channel): U is zero above this l

    @classmethod
    def of(
        cls, gain: np.ndarray, weights: np.ndarray, penalty: Penalty, least_say: float
    ) -> "Preconditioner":
        """From G (l, channel, field), and each channel's typical w_lm."""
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
    """From (l, row out, row in) to (row out, row in, 2 l): an entry for the real and the imaginary part."""
    return np.repeat(matrices.transpose(1, 2, 0), 2, axis=2)


class Modes:
    """Operations on vectors (row, mode) of one span of modes."""

    def __init__(self, lmax: int, span: Span) -> None:
        self._runs, self._length = runs_of(lmax, span), span[1] - span[0]
        self._real = min(max(lmax + 1 - span[0], 0), self._length)  # so many modes have m = 0

    def times(
        self, table: np.ndarray, vector: np.ndarray, onto: np.ndarray | None = None, scale: float = 1.0
    ) -> np.ndarray:
        """Multiply each mode by the matrix of its l, from `as_table`; and add that `onto` a vector."""
        out = np.empty((len(table), self._length), complex) if onto is None else onto
        _multiply(table, scale, onto is not None, *self._runs, vector.view(float), out.view(float))
        return out

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(2 * np.vdot(a, b).real - np.vdot(a[:, : self._real], b[:, : self._real]).real)

    def add_penalty_gradient(self, penalty: Penalty, h: np.ndarray, sign: int, onto: np.ndarray) -> None:
        for scale, (at, out) in self._blocks(h, onto):
            out += penalty.slope(at if scale == 1 else scale * at) * (sign / (2 * scale))

    def penalty_along(
        self, penalty: Penalty, h: np.ndarray, direction: np.ndarray, length: float
    ) -> np.ndarray:
        """After a step of that length: what the penalty's slope along it has gained, and its curvature."""
        sums = np.zeros(2)
        for scale, (at, along) in self._blocks(h, direction):
            if scale != 1:
                at, along = scale * at, scale * along
            moved = at + length * along
            sums += (penalty.slope(moved) - penalty.slope(at)) @ along, penalty.curvature(moved) @ along**2
        return sums

    def _blocks(self, *vectors: np.ndarray) -> Iterator[tuple[float, list[np.ndarray]]]:
        """Views of their real parts, and a scale: a real mode has twice the variance in its one part."""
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
