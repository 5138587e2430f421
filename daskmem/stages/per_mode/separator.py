"""All fields of a set of maps: the local ones are taken out, and the rest are solved mode by mode."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, ClassVar, NamedTuple

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Reader, Summary, barrier, read_rows, shared, task, total
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import Axis, Layout, whole
from daskmem.kernels.per_mode import mem
from daskmem.kernels.spectra.power import auto_power
from daskmem.kernels.sphere.modes import Span, first_mode, multipoles
from daskmem.stages.channels.map_set import DATA, MapSet
from daskmem.stages.filling.fill import alm_of
from daskmem.stages.local.bands import BandAlm, sum_of_bands
from daskmem.stages.local.separator import LocalSeparator
from daskmem.stages.per_mode.blending import BlendBand, blend_bands
from daskmem.stages.per_mode.prior import response
from daskmem.stages.per_mode.problem import ModeProblem, Tables, mode_problem, region_problems
from daskmem.stages.priors.separator import LocalPriorSeparator
from daskmem.stages.separator import Separator
from daskmem.stages.stage import Fitting, Need

_DATA_LOCAL = LocalSeparator.on(DATA).fields


class PerModeSeparator(Separator):
    """With no model it only gathers the others' fields. For the data it also keeps what the fields leave."""

    label, follows = "solve", LocalPriorSeparator
    makes: ClassVar = {"data": "solution", "differences": "half_difference", "given": "solution"}

    def __init__(self, maps: MapSet) -> None:
        if maps.kind == "given":  # the coupled solve takes its place, and nothing else is wanted from it
            self.when = lambda job: not job.coupled_iterations
        super().__init__(maps)

    def fitted(self) -> list[Need]:
        more: dict[str, list[Need]] = {"data": [response], "differences": [alm_of(DATA), _DATA_LOCAL]}
        return [mode_problem, region_problems, blend_bands, *more.get(self.maps.kind, [])]

    def products(self, context: Fitting) -> list[Product]:
        """T (field, mode). The data's also has residual (channel, mode) and residual_power (l, channel)."""
        job, is_data, known = context.job, self.maps is DATA, self.known(context)
        maps = _Maps(self.alm(context) if job.has_model or is_data else [], list(known.values()))
        rows = tuple(map(job.field_names.index, known))
        problem = mode_problem(context, maps.channels) if job.has_model else None
        matrix = response(context) if is_data else problem.model["response"][:] if problem else None
        of_local = [] if matrix is None else list(matrix[:, :, list(rows)].T.copy())
        centre = None
        if self.maps.kind == "differences" and problem and job.method == "mem" and not job.unbiased:
            centre = _Maps(alm_of(DATA)(context), list(_DATA_LOCAL(context).values()))
        solver = _Solver(job.lmax, rows, of_local, problem, centre)
        # Residuals are kept only as far in m as their maps reach.
        kept = first_mode(job.lmax, job.residual_top + 1) if is_data else 0
        blend = None
        if context.has(region_problems) and (problems := region_problems(context, maps.channels)):
            blend = _Blend(
                {n: replace(solver, problem=own) for n, own in problems.items()}, blend_bands(context)
            )
        return [context.product("", _solution, solver, maps, len(job.fields), kept, blend)]


class _Maps(NamedTuple):
    channels: list[Reader]
    local: list[Reader]


@dataclass(frozen=True)
class _Solver:
    """MEM is not linear. So with a `centre`, noise is solved as (f(centre + it) - f(centre - it)) / 2."""

    lmax: int
    local: tuple[int, ...]
    local_response: list[np.ndarray]  # (channel, l) for each; none if no channel is read
    problem: ModeProblem | None
    centre: _Maps | None

    def solve(self, maps: _Maps, modes: Span, tables: Tables) -> mem.Solution:
        data, problem = read_rows(maps.channels, modes), self.problem
        if problem is None:
            return mem.Solution(self._take_out(maps.local, data, modes)[np.argsort(self.local)], data, 0)
        unbiased, local = problem.unbiased(modes, tables, data), self._take_out(maps.local, data, modes)
        solve = partial(problem.solve, modes, tables, tables.factor)
        if self.centre:
            self._take_out(self.centre.local, own := read_rows(self.centre.channels, modes), modes)
            solved = mem.Solution((solve(own + data).fields - solve(own - data).fields) / 2, data, 0)
        else:
            solved = solve(data)
        solved = solved if unbiased is None else solved._replace(fields=unbiased)
        solved.fields[list(self.local)] = local
        return solved

    def _take_out(self, local: list[Reader], data: np.ndarray, modes: Span) -> np.ndarray:
        """In place. Returns their alm (local field, mode)."""
        known = read_rows(local, modes)
        for alm, by_l in zip(known, self.local_response, strict=False):
            data -= by_l[:, multipoles(self.lmax, modes)] * alm
        return known


@dataclass(frozen=True)
class _Blend:
    """What the regions' `solvers` change in the solution, each where its region is."""

    solvers: dict[int, _Solver]
    bands: list[BlendBand]

    def changes(
        self, draft: Draft, maps: _Maps, count: int, shared_solve: dict[str, Any]
    ) -> tuple[dict[int, list[BandAlm]], Delayed]:
        """For each modelled field, the bands of that change; and the last task."""
        first = next(iter(self.solvers.values()))
        lmax, solved, by_region = first.lmax, [], {}
        for number, solver in self.solvers.items():
            by_region[number] = out = draft.scratch(draft.plan.mode_layout(lmax, np.complex64, field=count))
            own = {"own": shared(solver), "own_tables": task(Tables.read, solver.problem, solver.local)}
            solved += [
                task(_change, maps, out, modes, **own, **shared_solve)
                for modes in draft.plan.mode_spans(lmax)
            ]
        ready, parts, done = barrier(solved), dict[int, list[BandAlm]](), []
        for row, band in product(sorted({*range(count)} - {*first.local}), self.bands):
            part, last = band.blend(draft, {n: own.rows()[row] for n, own in by_region.items()}, lmax, ready)
            parts.setdefault(row, []).append(part)
            done.append(last)
        return parts, barrier(done)


def _change(
    maps: _Maps,
    out: StoredArray,
    modes: Span,
    own: _Solver,
    own_tables: Tables,
    solver: _Solver,
    tables: Tables,
) -> None:
    out.put(modes, own.solve(maps, modes, own_tables).fields - solver.solve(maps, modes, tables).fields)


def _solution(
    draft: Draft, solver: _Solver, maps: _Maps, count: int, kept: int, blend: _Blend | None
) -> Delayed:
    lmax, plan, residual = solver.lmax, draft.plan, None
    fields = draft.array("T", plan.mode_layout(lmax, field=count))
    if kept:
        axes = Axis("channel", len(maps.channels), 1), Axis("residual_mode", kept, plan.mode_chunk)
        residual = draft.array("residual", Layout(np.complex64, axes))
    inputs: dict[str, Any] = {
        "solver": shared(solver),
        "tables": solver.problem and task(Tables.read, solver.problem, solver.local),
    }
    changes, after = blend.changes(draft, maps, count, inputs) if blend else ({}, None)
    inputs |= {"changes": shared(changes), "after": after} if blend else {"changes": changes}
    parts = [
        task(_solve, maps, fields, residual, chunks, **inputs)
        for chunks in plan.mode_span_groups(lmax, heavy=True)
    ]
    if not residual:
        return barrier(parts)
    power = draft.array("residual_power", whole(ell=lmax + 1, channel=len(maps.channels)))
    return task(_finish, power, sums=total(parts))


@dataclass(frozen=True)
class _Sums:
    power: np.ndarray  # of the residuals (l, channel)
    unconverged: int

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(self.power + other.power, self.unconverged + other.unconverged)


def _solve(
    maps: _Maps,
    fields: StoredArray,
    residual: StoredArray | None,
    chunks: list[Span],
    solver: _Solver,
    tables: Tables,
    changes: dict[int, list[BandAlm]],
) -> _Sums | None:
    sums = _Sums(np.zeros((solver.lmax + 1, len(maps.channels))), 0)
    for modes in chunks:
        solved = solver.solve(maps, modes, tables)
        for row, parts in changes.items():
            solved.fields[row] += (change := sum_of_bands(parts, solver.lmax, modes))
            solved.residual[:] -= tables.response[row][:, multipoles(solver.lmax, modes)] * change
        fields.put(modes, solved.fields)
        if residual:
            if (kept := min(modes[1], residual.shape[1]) - modes[0]) > 0:
                residual.put((modes[0], modes[0] + kept), solved.residual[:, :kept])
            sums += _Sums(auto_power(solved.residual, solver.lmax, modes), solved.unconverged)
    return sums if residual else None


def _finish(target: StoredArray, sums: _Sums) -> Summary:
    target[:] = sums.power
    return {"unconverged": sums.unconverged}
