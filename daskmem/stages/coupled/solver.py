"""The coupled solve: preconditioned nonlinear conjugate gradients, from the per-mode solution.

The vectors live in the store, and only a few sums come back here. Iterations take turns in two
products, so that there is always a sealed one to resume from.

A cluster that loses a worker runs finished tasks again. So no graph may overwrite an array that one of
its own tasks reads, which is why an iteration is several graphs.
"""

import math
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.graph import Context, Product, Summary, barrier, digest, task, total, whole
from daskmem.engine.runner import Runner, adopt
from daskmem.engine.transforms import analysis, synthesis
from daskmem.io.store import SCRATCH, Record, Store
from daskmem.stages.coupled.passes import Matrices, ModePasses, PixelPasses, State
from daskmem.stages.inputs.cut import sky_fraction
from daskmem.stages.inputs.pixel_sums import StoredChannel, ring_summaries
from daskmem.stages.per_mode.solve import ModeProblem, Tables

_STAGE = "coupled"
_SLOTS = ("coupled_even", "coupled_odd")
PRODUCTS = ("coupled", *_SLOTS)
_LINE_TOLERANCE, _LINE_STEPS = 1e-3, 30


def refine(context: Context, runner: Runner) -> None:
    """coupled: T (field, mode). Its summary has the gradient's norm at each iteration, over its first."""
    job = context.job
    key = digest(context.key("solution"), job.coupled_iterations, job.coupled_tolerance)
    runner.seconds.setdefault(_STAGE, 0.0)
    if adopt(context, "coupled", key):
        return
    context.store.describe(None)
    solver = _Solver(context, runner)
    norms = solver.resume() or solver.step([])
    while True:
        relative = [norm / (norms[0] or 1) for norm in norms]
        runner.progress(_STAGE, len(norms) - 1, job.coupled_iterations, f"gradient {relative[-1]:.1e}")
        if (converged := relative[-1] <= job.coupled_tolerance) or len(norms) > job.coupled_iterations:
            break
        norms = solver.step(norms)
    build = partial(solver.finish, len(norms) - 1, {"gradient": relative, "converged": converged})
    product = Product("coupled", key, {"T": context.mode_layout(field=len(job.fields))}, build)
    context.records["coupled"] = solver.compute(product.graph(context.store))


class _Solver:
    def __init__(self, context: Context, runner: Runner) -> None:
        self.context, self.runner, self.store = context, runner, context.store
        work = f"{SCRATCH}/{uuid.uuid4().hex}"
        self.key, job = digest(context.key("solution")), context.job
        self.modes = ModePasses(
            ModeProblem.of(context), *(self.store.array(work, n) for n in ("to_sky", "from_sky"))
        )
        self.weights = 1 / ring_summaries(context, "noise_power")
        if job.per_mode_weights:
            self.weights = np.array(context.summary("weights")["scale"]) / (4 * np.pi * sky_fraction(context))
        self.pixels = [
            PixelPasses(StoredChannel.of(context, channel), weight, self.store.array(work, f"map{i}"))
            for i, (channel, weight) in enumerate(zip(job.channels, self.weights, strict=True))
        ]
        layouts = {p.out.name: context.map_layout(p.channel.nside, float) for p in self.pixels}
        layouts |= dict.fromkeys(("to_sky", "from_sky"), context.mode_layout(channel=len(job.channels)))
        by_l = {"pseudo_inverse": {"channel": len(job.channels)}, "rest": {"other_field": len(job.fields)}}
        layouts |= {
            name: whole(ell=job.lmax + 1, field=len(job.fields), **last) for name, last in by_l.items()
        }
        ready = task(Store.begin, self.store, work, layouts)
        self.compute(
            task(Matrices.save, self.store, work, self.weights, self.modes.problem.penalty, after=ready)
        )
        self.by_l = task(Matrices.read, self.store, work)

    def compute(self, last: Delayed) -> Any:
        return self.runner.compute(_STAGE, [last], show=False)[0]

    def resume(self) -> list[float]:
        """The gradient's norms up to the last iteration that an interrupted run finished."""
        records = {slot: self.store.record(slot) for slot in _SLOTS}
        usable = [
            record.summary["norms"]
            for slot, record in records.items()
            if record and record.key == self.key and self.store.is_whole(slot, record)
        ]
        return max(
            (n for n in usable if len(n) <= self.context.job.coupled_iterations + 1), key=len, default=[]
        )

    def step(self, norms: list[float]) -> list[float]:
        """Make iteration len(norms), where 0 is the per-mode solution. Returns `norms` with its own."""
        modes, old, new = self.modes, self._state(len(norms) - 1) if norms else None, self._state(len(norms))
        layout = self.context.mode_layout(field=len(self.context.job.fields))
        ready = task(Store.begin, self.store, new.hidden.product, dict.fromkeys(State._fields, layout))
        if old:
            length = self._line_search(old)
        else:
            tables, length = task(Tables.read, self.store, after=ready), 1.0
            started = barrier(
                [task(modes.start, new, span, tables=tables) for span in self.context.mode_spans()]
            )
            self.compute(self._through_pixels("misfit", self._each(started, modes.project, new.hidden)))
        self.compute(self._each(ready if old else None, modes.advance, old, new, length))
        with_new, with_old = self.compute(
            self._sum(self._through_pixels("unweigh", None), modes.overlaps, old, new)
        )
        memory = max((with_new - with_old) / norms[-1] ** 2, 0) if old else 0  # Polak and Ribiere's
        norms = [*norms, math.sqrt(max(with_new, 0))]
        record = Record(self.key, {"norms": norms}, dict.fromkeys(State._fields, layout.chunk_files), {})
        turned = self._each(None, modes.turn, old, new, memory)
        self.compute(task(Store.seal, self.store, new.hidden.product, record, after=turned))
        return norms

    def finish(self, iteration: int, summary: Summary, ready: Delayed) -> Delayed:
        written = self._each(ready, self.modes.finish, self._state(iteration), self.store.array("coupled"))
        return task(dict, summary, after=written)

    def _line_search(self, old: State) -> float:
        """Newton's method in the step's length, inside a bracket. For a Gaussian prior one step is exact."""
        curved = self._through_pixels("weigh", self._each(None, self.modes.project, old.direction))
        slope, curvature, first_pull, stiffness = self.compute(
            self._sum(curved, self.modes.line_at_start, old)
        )
        length = float(-slope / (curvature + stiffness))
        low, high = (0.0, math.inf) if length > 0 else (-math.inf, 0.0)
        for _ in range(_LINE_STEPS if self.context.job.method == "mem" else 0):
            pull, stiffness = self.compute(self._sum(None, self.modes.penalty_at, old, length))
            here = slope + length * curvature + pull - first_pull
            low, high = (length, high) if here < 0 else (low, length)
            length -= float(here / (curvature + stiffness))
            if abs(here) <= _LINE_TOLERANCE * abs(slope):
                break
            if not low < length < high:
                length = (low + high) / 2
        return length

    def _state(self, iteration: int) -> State:
        return State(*(self.store.array(_SLOTS[iteration % 2], name) for name in State._fields))

    def _tasks(self, after: Any, function: Callable[..., Any], *fixed: Any) -> list[Delayed]:
        return [
            task(function, *fixed, span, by_l=self.by_l, after=after) for span in self.context.mode_spans()
        ]

    def _each(self, *arguments: Any) -> Delayed:
        return barrier(self._tasks(*arguments))

    def _sum(self, *arguments: Any) -> Delayed:
        return total(self._tasks(*arguments))

    def _through_pixels(self, operation: str, after: Delayed | None) -> Delayed:
        """to_sky, to each channel's pixels, through one of PixelPasses' operations, to from_sky."""
        context, trips = self.context, []
        for row, passes in enumerate(self.pixels):
            nside = passes.channel.nside
            read, write = partial(self.modes.to_sky.span, row=row), partial(self.modes.from_sky.put, row=row)
            window = np.ones(context.job.top(nside) + 1)
            mapped = synthesis(context, read, window, nside, getattr(passes, operation), after)
            trips.append(analysis(context, passes.out.span, nside, write, mapped))
        return barrier(trips)
