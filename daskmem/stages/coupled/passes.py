"""The tasks of the coupled solve. Each reads and writes one chunk, and never the same array."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskmem.engine import Sealed
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.coupled import Modes, as_table
from daskmem.kernels.noise.covariance import times_inverse
from daskmem.kernels.sphere.modes import Span
from daskmem.kernels.sphere.rings import pixel_area
from daskmem.stages.channels.stored import StoredChannel
from daskmem.stages.per_mode.problem import ModeProblem, Tables

_DEEPEST = 10  # the preconditioner takes a cut pixel as this many times noisier than usual


class State(NamedTuple):
    """The arrays of one iteration: three (field, mode), and two (channel, mode)."""

    hidden: StoredArray
    gradient: StoredArray
    direction: StoredArray
    projected: StoredArray  # the direction as the channels see it
    unweighed: StoredArray  # what the gradient's trip through the preconditioner gave


class Matrices(NamedTuple):
    """Tables by l, and each with its transpose where that is needed."""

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
        return cls(*map(as_table, (gain, gain.mT, inverse, inverse.mT, rest, factor)))


@dataclass(frozen=True)
class PixelPasses:
    """What happens to a channel's map between synthesis and analysis. Only its own cut applies.

    Analysis multiplies by the pixel area, which each of these allows for.
    """

    channel: StoredChannel
    typical_weight: float  # w_lm

    def misfit(self, pixels: Span, model: np.ndarray) -> np.ndarray:
        return self.weigh(pixels, model - np.nan_to_num(self.channel.values(pixels)))

    def weigh(self, pixels: Span, values: np.ndarray) -> np.ndarray:
        if self.channel.anisotropy:
            values = times_inverse(self.channel.anisotropy.span(pixels), values)
        area = pixel_area(self.channel.nside)
        return values * np.multiply(self._inverse_variance(pixels), 1 / area, dtype=values.dtype)

    def unweigh(self, pixels: Span, values: np.ndarray) -> np.ndarray:
        area = pixel_area(self.channel.nside)
        return values * (
            area / np.maximum(self._inverse_variance(pixels), self.typical_weight * area / _DEEPEST)
        )

    def _inverse_variance(self, pixels: Span) -> np.ndarray:
        weight = self.channel.inverse_variance(pixels)
        weight[~self.channel.observed(pixels)] = 0
        return weight


@dataclass(frozen=True)
class ModePasses:
    """`to_sky` and `from_sky` (channel, mode) are the alm before and after a trip through the pixels."""

    problem: ModeProblem

    def start(self, new: State, to_sky: StoredArray, span: Span, by_l: Tables) -> None:
        identity = np.broadcast_to(np.eye(by_l.factor.shape[1]), by_l.factor.shape)
        new.hidden.put(span, hidden := self.problem.solve(span, by_l, identity).fields)
        to_sky.put(span, self._modes(span).times(as_table(by_l.gain), hidden))

    def penalty_at(self, old: State, length: float, span: Span, by_l: Matrices) -> np.ndarray:
        vectors = old.hidden.span(span), old.direction.span(span)
        return self._modes(span).penalty_along(self.problem.penalty, *vectors, length)

    def advance(
        self,
        old: State | None,
        new: State,
        length: float,
        from_sky: StoredArray,
        to_sky: StoredArray,
        span: Span,
        by_l: Matrices,
    ) -> np.ndarray:
        """Step, and find the new gradient g. chi^2 is quadratic, so its part needs no new transforms.

        With the preconditioner M, returns the part of g M g that needs no trip, and g M times the old g.
        """
        modes, penalty, hidden = self._modes(span), self.problem.penalty, (old or new).hidden.span(span)
        gradient = modes.times(by_l.gain_t, from_sky.span(span), None, length)
        if old:
            gradient += (before := old.gradient.span(span))
            modes.add_penalty_gradient(penalty, hidden, -1, gradient)
            step = old.direction.span(span)
            hidden += np.multiply(step, length, out=step)
            new.hidden.put(span, hidden)
        modes.add_penalty_gradient(penalty, hidden, 1, gradient)
        new.gradient.put(span, gradient)
        to_sky.put(span, leaving := modes.times(by_l.pseudo_inverse_t, gradient))
        rest = modes.times(by_l.rest, gradient)
        overlap = modes.dot(rest, before) + modes.dot(leaving, old.unweighed.span(span)) if old else 0
        return np.array([modes.dot(rest, gradient), overlap])

    def turn(self, old: State | None, new: State, memory: float, span: Span, by_l: Matrices) -> np.ndarray:
        """Returns the slope along the new direction, and the curvature of the penalty's Gaussian limit."""
        modes, gradient, direction = self._modes(span), new.gradient.span(span), None
        if old:
            direction = old.direction.span(span)
            direction *= memory
        direction = modes.times(by_l.pseudo_inverse, new.unweighed.span(span), direction, -1.0)
        new.direction.put(span, modes.times(by_l.rest, gradient, direction, -1.0))
        new.projected.put(span, modes.times(by_l.gain, direction))
        return np.array(
            [modes.dot(gradient, direction), self.problem.penalty.precision * modes.dot(direction, direction)]
        )

    def finish(self, last: State, out: StoredArray, span: Span, by_l: Matrices) -> None:
        out.put(span, self._modes(span).times(by_l.factor, last.hidden.span(span)))

    def _modes(self, span: Span) -> Modes:
        return Modes(self.problem.lmax, span)
