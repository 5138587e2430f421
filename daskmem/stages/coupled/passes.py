"""The tasks of the coupled solve. Each reads and writes one chunk, and never the same array."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskmem.engine.products import Sealed
from daskmem.io.arrays import StoredArray
from daskmem.kernels.coupled import Modes
from daskmem.kernels.covariance import times_inverse
from daskmem.kernels.modes import Span
from daskmem.kernels.rings import pixel_area
from daskmem.stages.inputs.stored_channel import StoredChannel
from daskmem.stages.per_mode.solve import ModeProblem, Tables

_DEEPEST = 10  # the preconditioner takes a cut pixel as this many times noisier than usual


class State(NamedTuple):
    """The arrays (field, mode) of one iteration."""

    hidden: StoredArray
    gradient: StoredArray
    direction: StoredArray


class Matrices(NamedTuple):
    """By l, contiguous, and each with its transpose where that is needed."""

    gain: np.ndarray
    gain_t: np.ndarray
    pseudo_inverse: np.ndarray
    pseudo_inverse_t: np.ndarray
    rest: np.ndarray
    factor: np.ndarray

    @classmethod
    def read(cls, model: Sealed, preconditioner: Sealed) -> "Matrices":
        gain, factor = model["gain"][:], model["factor"][:]
        inverse, rest = preconditioner["pseudo_inverse"][:], preconditioner["rest"][:]
        return cls(gain, gain.mT.copy(), inverse, inverse.mT.copy(), rest, factor)


@dataclass(frozen=True)
class PixelPasses:
    """What happens to a channel's map between synthesis and analysis. Only its own cut applies.

    Analysis multiplies by the pixel area, which each of these allows for.
    """

    channel: StoredChannel
    typical_weight: float  # w_lm
    out: StoredArray

    def misfit(self, pixels: Span, model: np.ndarray) -> None:
        self.weigh(pixels, model - np.nan_to_num(self.channel.values(pixels)))

    def weigh(self, pixels: Span, values: np.ndarray) -> None:
        if self.channel.anisotropy:
            values = times_inverse(self.channel.anisotropy.span(pixels), values)
        self.out.put(pixels, values * self._weight(pixels))

    def unweigh(self, pixels: Span, values: np.ndarray) -> None:
        self.out.put(pixels, values / np.maximum(self._weight(pixels), self.typical_weight / _DEEPEST))

    def _weight(self, pixels: Span) -> np.ndarray:
        assert self.channel.sky
        seen = ~np.isnan(self.channel.sky.span(pixels))
        return seen * self.channel.inverse_variance(pixels).astype(float) / pixel_area(self.channel.nside)


@dataclass(frozen=True)
class ModePasses:
    """`to_sky` and `from_sky` (channel, mode) are the alm before and after a trip through the pixels."""

    problem: ModeProblem
    to_sky: StoredArray
    from_sky: StoredArray

    def start(self, new: State, span: Span, by_l: Tables) -> None:
        identity = np.broadcast_to(np.eye(by_l.factor.shape[1]), by_l.factor.shape)
        new.hidden.put(span, self.problem.solve(span, by_l, identity).fields)

    def project(self, vector: StoredArray, span: Span, by_l: Matrices) -> None:
        self.to_sky.put(span, self._modes(span).times(by_l.gain, vector.span(span)))

    def line_at_start(self, old: State, span: Span, by_l: Matrices) -> np.ndarray:
        """Along the direction: the slope, chi^2's curvature, and the penalty's slope and curvature."""
        modes, direction = self._modes(span), old.direction.span(span)
        slope = modes.dot(old.gradient.span(span), direction)
        curvature = modes.dot(self.to_sky.span(span), self.from_sky.span(span))
        return np.array(
            [slope, curvature, *modes.penalty_along(self.problem.penalty, old.hidden.span(span), direction)]
        )

    def penalty_at(self, old: State, length: float, span: Span, by_l: Matrices) -> np.ndarray:
        direction = old.direction.span(span)
        return self._modes(span).penalty_along(
            self.problem.penalty, old.hidden.span(span) + length * direction, direction
        )

    def advance(self, old: State | None, new: State, length: float, span: Span, by_l: Matrices) -> None:
        """Step, and find the new gradient. chi^2 is quadratic, so its part needs no new transforms."""
        modes, penalty = self._modes(span), self.problem.penalty
        gradient = length * modes.times(by_l.gain_t, self.from_sky.span(span))
        hidden = (old or new).hidden.span(span)
        if old:
            gradient += old.gradient.span(span) - modes.penalty_gradient(penalty, hidden)
            hidden += length * old.direction.span(span)
            new.hidden.put(span, hidden)
        gradient += modes.penalty_gradient(penalty, hidden)
        new.gradient.put(span, gradient)
        self.to_sky.put(span, modes.times(by_l.pseudo_inverse_t, gradient))

    def overlaps(self, old: State | None, new: State, span: Span, by_l: Matrices) -> np.ndarray:
        """The preconditioned gradient times the new gradient, and times the old."""
        modes, gradient = self._modes(span), new.gradient.span(span)
        uphill = self._preconditioned(gradient, span, by_l)
        return np.array(
            [modes.dot(uphill, gradient), modes.dot(uphill, old.gradient.span(span)) if old else 0]
        )

    def turn(self, old: State | None, new: State, memory: float, span: Span, by_l: Matrices) -> None:
        direction = -self._preconditioned(new.gradient.span(span), span, by_l)
        new.direction.put(span, direction + memory * old.direction.span(span) if old else direction)

    def finish(self, last: State, out: StoredArray, span: Span, by_l: Matrices) -> None:
        out.put(span, self._modes(span).times(by_l.factor, last.hidden.span(span)))

    def _preconditioned(self, gradient: np.ndarray, span: Span, by_l: Matrices) -> np.ndarray:
        modes = self._modes(span)
        return modes.times(by_l.pseudo_inverse, self.from_sky.span(span)) + modes.times(by_l.rest, gradient)

    def _modes(self, span: Span) -> Modes:
        return Modes(self.problem.lmax, span)
