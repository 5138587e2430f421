"""The coupled solve: preconditioned nonlinear conjugate gradients, from a per-mode solution.

The vectors live in the store, and only a few sums come back here. Iterations take turns in two
products, so that there is always a sealed one to resume from.

A cluster that loses a worker runs finished tasks again, and the lost worker may yet write. So no array is
ever written twice: each trip through the pixels has its own.

E and B meet only in the pixels. Every pass over modes takes one of them, and its sums are added.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Sealed, Summary, barrier, in_one_task, task, total
from daskmem.engine.transforms import round_trip
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.io.store.reading import prefix_of
from daskmem.kernels.coupled import Preconditioner
from daskmem.kernels.per_mode.entropy import Penalty
from daskmem.kernels.sphere.spin import PARTS
from daskmem.stages.channels.stored import StoredChannel
from daskmem.stages.coupled.passes import Matrices, ModePasses, PixelPasses, State
from daskmem.stages.filling.fill import diffused_alm
from daskmem.stages.per_mode.problem import ModeProblem, Tables
from daskmem.stages.per_mode.weights import StoredWeights
from daskmem.stages.stage import by_part

_SLOTS = ("coupled_even", "coupled_odd")
_LINE_TOLERANCE, _LINE_STEPS = 0.03, 30  # on the slope before the last step, which leaves about its square


@dataclass(frozen=True)
class CoupledProblem:
    parts: list[ModeProblem]
    channels: list[StoredChannel]
    weights: np.ndarray  # (channel): a typical w_lm
    is_gaussian: bool
    tolerance: float
    least_say: float

    @property
    def spin(self) -> int:
        return self.channels[0].spin


def _from_filled_maps(draft: Draft, problem: CoupledProblem) -> CoupledProblem:
    """Zeros in a cut ring far into the seen sky, and that would take dozens of iterations to undo."""
    path, lmax = prefix_of(problem.spin) + "coupled_start", problem.parts[0].lmax
    alm = draft.steps.make(Product(path, diffused_alm, problem.channels, lmax))["T"]
    weights = StoredWeights.even(problem.weights)
    starts = zip(problem.parts, by_part(alm, problem.spin), strict=True)
    return replace(problem, parts=[replace(part, data=own.rows(), weights=weights) for part, own in starts])


def refine(draft: Draft, problem: CoupledProblem, iterations: int, from_filled: bool) -> Delayed:
    """T (field, mode). The summary has the gradient's norm at each iteration, over its first."""
    problem = _from_filled_maps(draft, problem) if from_filled else problem
    ell, channels, fields = problem.parts[0].model["gain"].shape
    layouts = {
        "pseudo_inverse": whole(ell=ell, field=fields, channel=channels),
        "rest": whole(ell=ell, field=fields, other_field=fields),
    }
    preconditioners = []
    for name, part in zip(PARTS[problem.spin], problem.parts, strict=True):
        inputs = layouts, _precondition, part.model["gain"], problem.weights, part.penalty, problem.least_say
        path = prefix_of(problem.spin, name) + "preconditioner"
        preconditioners.append(draft.steps.make(Product(path, in_one_task, *inputs)))
    slots = [prefix_of(problem.spin) + slot for slot in _SLOTS]
    for state in draft.steps.iterate(slots, iterations, _iterate, problem, preconditioners):
        norms = state.summary["norms"]
        relative = [norm / (norms[0] or 1) for norm in norms]
        draft.steps.progress(len(norms) - 1, iterations, f"gradient {relative[-1]:.1e}")
        if converged := relative[-1] <= problem.tolerance:
            break
    out = draft.array("T", draft.plan.mode_layout(ell - 1, spin=problem.spin, field=fields))
    step = _Step(draft, problem, preconditioners)
    written = step.each(ModePasses.finish, State(**state.arrays), out)
    how = {"from_filled": from_filled, "least_say": problem.least_say}
    return task(dict, {"gradient": relative, "converged": converged, **how}, after=written)


def _precondition(
    gain: StoredArray, weights: np.ndarray, penalty: Penalty, least_say: float
) -> dict[str, Any]:
    return vars(Preconditioner.of(gain[:], weights, penalty, least_say))


def _iterate(
    draft: Draft, previous: Sealed | None, problem: CoupledProblem, preconditioners: list[Sealed]
) -> Delayed:
    """One iteration, of which the first is a per-mode solution.

    The summary has the gradient's norms so far, and the `line`: what `ModePasses.turn` returns.
    """
    step, (ell, _, fields) = _Step(draft, problem, preconditioners), problem.parts[0].model["gain"].shape
    layout = draft.plan.mode_layout(ell - 1, spin=problem.spin, field=fields)
    layouts = [layout] * 3 + [step.layout] * 2
    new, old, norms = State._make(map(draft.array, State._fields, layouts)), None, []
    from_sky, to_sky = draft.scratch(step.layout), draft.scratch(step.layout)
    if previous:
        old, norms = State(**previous.arrays), previous.summary["norms"]
        curvature = step.through_pixels(PixelPasses.weigh, old.projected, from_sky)
        length = step.line_search(old, curvature, *previous.summary["line"])
    else:
        step.start(new, from_sky)
        length = 1.0
    square, overlap = draft.compute(total(step.each(ModePasses.advance, old, new, length, from_sky, to_sky)))
    from_sky.clear()
    square += step.through_pixels(PixelPasses.unweigh, to_sky, new.unweighed, step.unweighed_tops)
    to_sky.clear()
    memory = max((square - overlap) / norms[-1] ** 2, 0) if old else 0  # Polak and Ribiere's
    line = total(step.each(ModePasses.turn, old, new, memory))
    return task(_summary, [*norms, math.sqrt(max(square, 0))], line=line)


def _summary(norms: list[float], line: np.ndarray) -> Summary:
    return {"norms": norms, "line": line.tolist()}


class _Step:
    """The graphs of one iteration."""

    def __init__(self, draft: Draft, problem: CoupledProblem, preconditioners: list[Sealed]) -> None:
        self.draft, self.problem, self.lmax = draft, problem, problem.parts[0].lmax
        self.unweighed_tops = np.max([own.summary["tops"] for own in preconditioners], axis=0).tolist()
        self.layout = draft.plan.mode_layout(self.lmax, spin=problem.spin, channel=len(problem.channels))
        self.by_l = [
            task(Matrices.read, part.model, own)
            for part, own in zip(problem.parts, preconditioners, strict=True)
        ]

    def start(self, new: State, misfit: StoredArray) -> None:
        """Writes the weighted `misfit` (channel, mode)."""
        tables = [task(Tables.read, part) for part in self.problem.parts]
        to_sky = self.draft.scratch(self.layout)
        self.draft.compute(barrier(self.each(ModePasses.start, new, to_sky, by_l=tables)))
        self.through_pixels(PixelPasses.misfit, to_sky, misfit, is_correction=False)
        to_sky.clear()

    def line_search(self, old: State, curvature: float, slope: float, stiffness: float) -> float:
        """Newton's method in the step's length, inside a bracket. For a Gaussian prior one step is exact."""
        length = -slope / (curvature + stiffness)
        low, high = (0.0, math.inf) if length > 0 else (-math.inf, 0.0)
        for _ in range(0 if self.problem.is_gaussian else _LINE_STEPS):
            pull, stiffness = self.draft.compute(total(self.each(ModePasses.penalty_at, old, length)))
            here = slope + length * curvature + pull
            low, high = (length, high) if here < 0 else (low, length)
            length -= float(here / (curvature + stiffness))
            if abs(here) <= _LINE_TOLERANCE * abs(slope):
                break
            if not low < length < high:
                length = (low + high) / 2
        return length

    def through_pixels(
        self,
        operation: Callable[..., Any],
        to_sky: StoredArray,
        from_sky: StoredArray,
        tops: list[int] | None = None,
        is_correction: bool = True,
    ) -> float:
        """To each channel's pixels, through one of PixelPasses' operations, and back, up to any `tops`.

        Only a correction may go in single precision. Returns the product of what went and what came.
        """
        trips = []
        for row, (own, weight) in enumerate(zip(self.problem.channels, self.problem.weights, strict=True)):
            read, write = partial(to_sky.span, row=row), partial(from_sky.put, row=row)
            weigh = partial(operation, PixelPasses(own, float(weight)))
            top = max(tops[row], own.spin) if tops else own.top
            grid, single = (self.lmax, min(top, own.top), own.nside), own.single and is_correction
            trips.append(round_trip(self.draft, read, *grid, weigh, write, own.spin, single))
        return float(self.draft.compute(total(trips)))

    def each(self, function: Callable[..., Any], *fixed: Any, by_l: Any = None) -> list[Delayed]:
        """One of ModePasses' methods, for each part and chunk."""
        tasks, chunks = [], self.draft.plan.mode_spans(self.lmax)
        for index, (part, tables) in enumerate(zip(self.problem.parts, by_l or self.by_l, strict=True)):
            own = [self._of_part(value, index) for value in fixed]
            tasks += [task(function, ModePasses(part), *own, span, by_l=tables) for span in chunks]
        return tasks

    def _of_part(self, value: Any, index: int) -> Any:
        if isinstance(value, State):
            return State(*(self._of_part(array, index) for array in value))
        return value.at(index) if self.problem.spin and isinstance(value, StoredArray) else value
