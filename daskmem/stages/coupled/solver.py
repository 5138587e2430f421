"""The coupled solve: preconditioned nonlinear conjugate gradients, from the per-mode solution.

The vectors live in the store, and only a few sums come back here. Iterations take turns in two
products, so that there is always a sealed one to resume from.

A cluster that loses a worker runs finished tasks again, and the lost worker may yet write. So no array is
ever written twice: each trip through the pixels has its own.

E and B meet only in the pixels. Every pass over modes takes one of them, and its sums are added.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product, Sealed
from daskmem.engine.recipes import in_one_task
from daskmem.engine.tasks import barrier, task, total
from daskmem.engine.transforms import analysis, synthesis
from daskmem.errors import InputError
from daskmem.io.arrays import StoredArray
from daskmem.io.layout import whole
from daskmem.io.store import prefix_of
from daskmem.kernels.coupled import Preconditioner
from daskmem.kernels.entropy import Penalty
from daskmem.kernels.rings import highest_multipole
from daskmem.kernels.spin import PARTS
from daskmem.stages.context import Context
from daskmem.stages.coupled.passes import Matrices, ModePasses, PixelPasses, State
from daskmem.stages.inputs.cut import weighted_fraction
from daskmem.stages.inputs.pixel_sums import ring_summaries
from daskmem.stages.inputs.stored_channel import StoredChannel
from daskmem.stages.per_mode.solve import ModeProblem, Tables
from daskmem.stages.splits.spectra import mismatch_text

_SLOTS = ("coupled_even", "coupled_odd")
_LINE_TOLERANCE, _LINE_STEPS = 1e-3, 30


@dataclass(frozen=True)
class _Problem:
    parts: list[ModeProblem]
    channels: list[StoredChannel]
    weights: np.ndarray  # (channel): a typical w_lm
    is_gaussian: bool
    tolerance: float

    @property
    def spin(self) -> int:
        return self.channels[0].spin


def require_stated_noise(context: Context) -> list[Product]:
    """No products. The solve weighs pixels by their stated variance, so the splits must not contradict it."""
    mismatches = context["split_noise"].summary["mismatches"] if context.job.coupled_iterations else []
    problems = [
        f"channel {channel.name!r}: {mismatch_text(*mismatch)}, but coupled_iterations needs the right "
        "white variance; correct that, or set it to 0"
        for channel, mismatch in zip(context.job.channels, mismatches, strict=False)
        if mismatch
    ]
    if problems:
        raise InputError(*problems)
    return []


def refinement(context: Context) -> list[Product]:
    """coupled: T (field, mode). Its summary has the gradient's norm at each iteration, over its first."""
    if not context.job.coupled_iterations:
        return []
    channels = [StoredChannel.of(context, channel) for channel in context.job.channels]
    return [coupled_product(context, "coupled", list(map(ModeProblem.of, context.parts)), channels)]


def coupled_product(
    context: Context, path: str, parts: list[ModeProblem], channels: list[StoredChannel]
) -> Product:
    job, weights = context.job, 1 / ring_summaries(context, "noise_power")
    if job.per_mode_weights:
        weights = np.array(parts[0].weights.scale) / (4 * np.pi * weighted_fraction(context))
    problem = _Problem(parts, channels, weights, job.method != "mem", job.coupled_tolerance)
    return Product(path, _refine, problem, job.coupled_iterations)


def _refine(draft: Draft, problem: _Problem, iterations: int) -> Delayed:
    ell, channels, fields = problem.parts[0].model["gain"].shape
    layouts = {
        "pseudo_inverse": whole(ell=ell, field=fields, channel=channels),
        "rest": whole(ell=ell, field=fields, other_field=fields),
    }
    preconditioners = []
    for name, part in zip(PARTS[problem.spin], problem.parts, strict=True):
        inputs = layouts, _precondition, part.model["gain"], problem.weights, part.penalty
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
    written = step.each(None, ModePasses.finish, State(**state.arrays), out)
    return task(dict, {"gradient": relative, "converged": converged}, after=written)


def _precondition(gain: StoredArray, weights: np.ndarray, penalty: Penalty) -> dict[str, np.ndarray]:
    return vars(Preconditioner.of(gain[:], weights, penalty))


def _iterate(
    draft: Draft, previous: Sealed | None, problem: _Problem, preconditioners: list[Sealed]
) -> Delayed:
    """One iteration, of which the first is the per-mode solution. The summary has the gradient's norms."""
    ell, _, fields = problem.parts[0].model["gain"].shape
    layout = draft.plan.mode_layout(ell - 1, spin=problem.spin, field=fields)
    new = State(*(draft.array(name, layout) for name in State._fields))
    old, norms = (State(**previous.arrays), previous.summary["norms"]) if previous else (None, [])
    step = _Step(draft, problem, preconditioners)
    length = step.line_search(old) if old else step.start(new)
    step.renew("to_sky")
    draft.compute(step.each(None, ModePasses.advance, old, new, length))
    step.renew("from_sky")
    with_new, with_old = step.through_pixels("unweigh", None, ModePasses.overlaps, old, new)
    memory = max((with_new - with_old) / norms[-1] ** 2, 0) if old else 0  # Polak and Ribiere's
    turned = step.each(None, ModePasses.turn, old, new, memory)
    return task(dict, {"norms": [*norms, math.sqrt(max(with_new, 0))]}, after=turned)


class _Step:
    """The graphs of one iteration, and the arrays in which they meet."""

    def __init__(self, draft: Draft, problem: _Problem, preconditioners: list[Sealed]) -> None:
        self.draft, self.problem, self.lmax = draft, problem, problem.parts[0].lmax
        self.layout = draft.plan.mode_layout(self.lmax, spin=problem.spin, channel=len(problem.channels))
        self.to_sky, self.from_sky = draft.scratch(self.layout), draft.scratch(self.layout)
        self.by_l = [
            task(Matrices.read, part.model, own)
            for part, own in zip(problem.parts, preconditioners, strict=True)
        ]

    def renew(self, name: str) -> None:
        """Replace to_sky or from_sky, which has served."""
        getattr(self, name).clear()
        setattr(self, name, self.draft.scratch(self.layout))

    def start(self, new: State) -> float:
        tables = [task(Tables.read, part) for part in self.problem.parts]
        self.draft.compute(barrier(self._tasks(None, ModePasses.start, new, by_l=tables)))
        self.through_pixels("misfit", self.each(None, ModePasses.project, new.hidden))
        return 1.0

    def line_search(self, old: State) -> float:
        """Newton's method in the step's length, inside a bracket. For a Gaussian prior one step is exact."""
        projected = self.each(None, ModePasses.project, old.direction)
        slope, curvature, first_pull, stiffness = self.through_pixels(
            "weigh", projected, ModePasses.line_at_start, old
        )
        length = float(-slope / (curvature + stiffness))
        low, high = (0.0, math.inf) if length > 0 else (-math.inf, 0.0)
        for _ in range(0 if self.problem.is_gaussian else _LINE_STEPS):
            pull, stiffness = self.draft.compute(total(self._tasks(None, ModePasses.penalty_at, old, length)))
            here = slope + length * curvature + pull - first_pull
            low, high = (length, high) if here < 0 else (low, length)
            length -= float(here / (curvature + stiffness))
            if abs(here) <= _LINE_TOLERANCE * abs(slope):
                break
            if not low < length < high:
                length = (low + high) / 2
        return length

    def through_pixels(self, operation: str, after: Delayed | None, *summed: Any) -> Any:
        """Take to_sky to each channel's pixels, through one of PixelPasses' operations, to from_sky.

        Then return the sum over chunks of `summed`, a pass and its arguments, if that is given.
        """
        draft, trips, maps = self.draft, [], []
        for row, (channel, weight) in enumerate(
            zip(self.problem.channels, self.problem.weights, strict=True)
        ):
            maps.append(draft.scratch(draft.plan.map_layout(channel.nside, float, channel.spin)))
            read, write = partial(self.to_sky.span, row=row), partial(self.from_sky.put, row=row)
            window = np.ones(highest_multipole(channel.nside, self.lmax) + 1)
            in_pixels = getattr(PixelPasses(channel, weight, maps[-1]), operation)
            mapped = synthesis(
                draft, read, self.lmax, window, channel.nside, in_pixels, after, spin=channel.spin
            )
            trips.append(
                analysis(draft, maps[-1].span, channel.nside, self.lmax, write, mapped, spin=channel.spin)
            )
        result = draft.compute(total(self._tasks(barrier(trips), *summed)) if summed else barrier(trips))
        for array in maps:
            array.clear()
        return result

    def each(self, *arguments: Any) -> Delayed:
        return barrier(self._tasks(*arguments))

    def _tasks(
        self, after: Any, function: Callable[..., Any], *fixed: Any, by_l: Any = None
    ) -> list[Delayed]:
        """One of ModePasses' methods, for each part and chunk."""
        tasks = []
        for index, (part, tables) in enumerate(zip(self.problem.parts, by_l or self.by_l, strict=True)):
            to_sky, from_sky, *own = (self._of_part(v, index) for v in (self.to_sky, self.from_sky, *fixed))
            passes, chunks = ModePasses(part, to_sky, from_sky), self.draft.plan.mode_spans(self.lmax)
            tasks += [task(function, passes, *own, span, by_l=tables, after=after) for span in chunks]
        return tasks

    def _of_part(self, value: Any, index: int) -> Any:
        if isinstance(value, State):
            return State(*(self._of_part(array, index) for array in value))
        return value.at(index) if self.problem.spin and isinstance(value, StoredArray) else value
