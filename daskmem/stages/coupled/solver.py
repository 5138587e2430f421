"""The coupled solve: preconditioned nonlinear conjugate gradients, from the per-mode solution.

The vectors live in the store, and only a few sums come back here. Iterations take turns in two
products, so that there is always a sealed one to resume from.

A cluster that loses a worker runs finished tasks again, and the lost worker may yet write. So no array is
ever written twice: each trip through the pixels has its own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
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
from daskmem.kernels.coupled import Preconditioner
from daskmem.kernels.entropy import Penalty
from daskmem.kernels.rings import highest_multipole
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
    modes: ModeProblem
    channels: list[StoredChannel]
    weights: np.ndarray  # (channel): a typical w_lm
    is_gaussian: bool
    tolerance: float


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
    return [coupled_product(context, "coupled", ModeProblem.of(context), channels)]


def coupled_product(
    context: Context, path: str, modes: ModeProblem, channels: list[StoredChannel]
) -> Product:
    job, weights = context.job, 1 / ring_summaries(context, "noise_power")
    if job.per_mode_weights:
        weights = np.array(modes.weights.scale) / (4 * np.pi * weighted_fraction(context))
    problem = _Problem(modes, channels, weights, job.method != "mem", job.coupled_tolerance)
    return Product(path, _refine, problem, job.coupled_iterations)


def _refine(draft: Draft, problem: _Problem, iterations: int) -> Delayed:
    model, lmax = problem.modes.model, problem.modes.lmax
    ell, channels, fields = model["gain"].shape
    layouts = {
        "pseudo_inverse": whole(ell=ell, field=fields, channel=channels),
        "rest": whole(ell=ell, field=fields, other_field=fields),
    }
    inputs = model["gain"], problem.weights, problem.modes.penalty
    preconditioner = draft.steps.make(Product("preconditioner", in_one_task, layouts, _precondition, *inputs))
    for state in draft.steps.iterate(_SLOTS, iterations, _iterate, problem, preconditioner):
        norms = state.summary["norms"]
        relative = [norm / (norms[0] or 1) for norm in norms]
        draft.steps.progress(len(norms) - 1, iterations, f"gradient {relative[-1]:.1e}")
        if converged := relative[-1] <= problem.tolerance:
            break
    out = draft.array("T", draft.plan.mode_layout(lmax, field=fields))
    step = _Step(draft, problem, preconditioner)
    written = step.each(None, step.modes.finish, State(**state.arrays), out)
    return task(dict, {"gradient": relative, "converged": converged}, after=written)


def _precondition(gain: StoredArray, weights: np.ndarray, penalty: Penalty) -> dict[str, np.ndarray]:
    return vars(Preconditioner.of(gain[:], weights, penalty))


def _iterate(draft: Draft, previous: Sealed | None, problem: _Problem, preconditioner: Sealed) -> Delayed:
    """One iteration, of which the first is the per-mode solution. The summary has the gradient's norms."""
    layout = draft.plan.mode_layout(problem.modes.lmax, field=problem.modes.model["gain"].shape[2])
    new = State(*(draft.array(name, layout) for name in State._fields))
    old, norms = (State(**previous.arrays), previous.summary["norms"]) if previous else (None, [])
    step = _Step(draft, problem, preconditioner)
    length = step.line_search(old) if old else step.start(new)
    step.renew("to_sky")
    draft.compute(step.each(None, step.modes.advance, old, new, length))
    step.renew("from_sky")
    with_new, with_old = step.through_pixels("unweigh", None, step.modes.overlaps, old, new)
    memory = max((with_new - with_old) / norms[-1] ** 2, 0) if old else 0  # Polak and Ribiere's
    turned = step.each(None, step.modes.turn, old, new, memory)
    return task(dict, {"norms": [*norms, math.sqrt(max(with_new, 0))]}, after=turned)


class _Step:
    """The graphs of one iteration, and the arrays in which they meet."""

    def __init__(self, draft: Draft, problem: _Problem, preconditioner: Sealed) -> None:
        self.draft, self.problem, self.lmax = draft, problem, problem.modes.lmax
        self.layout = draft.plan.mode_layout(self.lmax, channel=len(problem.channels))
        self.modes = ModePasses(problem.modes, draft.scratch(self.layout), draft.scratch(self.layout))
        self.by_l = task(Matrices.read, problem.modes.model, preconditioner)

    def renew(self, name: str) -> None:
        """Replace to_sky or from_sky, which has served."""
        getattr(self.modes, name).clear()
        fresh: dict[str, Any] = {name: self.draft.scratch(self.layout)}
        self.modes = replace(self.modes, **fresh)

    def start(self, new: State) -> float:
        tables, chunks = task(Tables.read, self.problem.modes), self.draft.plan.mode_spans(self.lmax)
        self.draft.compute(barrier([task(self.modes.start, new, span, tables=tables) for span in chunks]))
        self.through_pixels("misfit", self.each(None, self.modes.project, new.hidden))
        return 1.0

    def line_search(self, old: State) -> float:
        """Newton's method in the step's length, inside a bracket. For a Gaussian prior one step is exact."""
        projected = self.each(None, self.modes.project, old.direction)
        slope, curvature, first_pull, stiffness = self.through_pixels(
            "weigh", projected, self.modes.line_at_start, old
        )
        length = float(-slope / (curvature + stiffness))
        low, high = (0.0, math.inf) if length > 0 else (-math.inf, 0.0)
        for _ in range(0 if self.problem.is_gaussian else _LINE_STEPS):
            pull, stiffness = self.draft.compute(total(self._tasks(None, self.modes.penalty_at, old, length)))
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
            maps.append(draft.scratch(draft.plan.map_layout(channel.nside, float)))
            read, write = partial(self.modes.to_sky.span, row=row), partial(self.modes.from_sky.put, row=row)
            window = np.ones(highest_multipole(channel.nside, self.lmax) + 1)
            in_pixels = getattr(PixelPasses(channel, weight, maps[-1]), operation)
            mapped = synthesis(draft, read, self.lmax, window, channel.nside, in_pixels, after)
            trips.append(analysis(draft, maps[-1].span, channel.nside, self.lmax, write, mapped))
        result = draft.compute(total(self._tasks(barrier(trips), *summed)) if summed else barrier(trips))
        for array in maps:
            array.clear()
        return result

    def each(self, *arguments: Any) -> Delayed:
        return barrier(self._tasks(*arguments))

    def _tasks(self, after: Any, function: Callable[..., Any], *fixed: Any) -> list[Delayed]:
        chunks = self.draft.plan.mode_spans(self.lmax)
        return [task(function, *fixed, span, by_l=self.by_l, after=after) for span in chunks]
