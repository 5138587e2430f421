"""The alm of every field, a chunk of modes at a time: the local ones, and the per-mode solve of the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product, Sealed, Summary
from daskmem.engine.streaming import Reader
from daskmem.engine.tasks import shared, task, total
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import Axis, Layout, whole
from daskmem.kernels.coupled import Modes, as_table
from daskmem.kernels.per_mode import mem
from daskmem.kernels.per_mode.entropy import Penalty
from daskmem.kernels.spectra.power import auto_power
from daskmem.kernels.sphere.modes import Span, first_mode, is_real, multipoles
from daskmem.stages.channels.alm import alm_readers, read_rows
from daskmem.stages.context import Context
from daskmem.stages.local.cells import local_path
from daskmem.stages.per_mode.weights import StoredWeights, stored_weights


def penalty_of(context: Context) -> Penalty:
    return Penalty.of(context.job.method, context["alpha"].summary["alpha"])


@dataclass(frozen=True)
class Tables:
    """The model's matrices by l, read from the store once for all tasks."""

    gain: np.ndarray
    factor: np.ndarray
    noise_transfer: np.ndarray  # (channel, l)
    unit_filters: np.ndarray | None

    @classmethod
    def read(cls, problem: "ModeProblem", known: Sequence[int] = ()) -> "Tables":
        """The `known` fields get no room. They are uncorrelated with the others, whose prior thus stays."""
        model, filters = problem.model, problem.unit_filters

        def l_innermost(name: str) -> np.ndarray:
            """As the kernel wants it, so that no task has to copy."""
            values = np.ascontiguousarray(model[name][:].transpose(1, 2, 0))
            values[:, list(known)] = 0
            return values.transpose(2, 0, 1)

        return cls(
            l_innermost("gain"),
            l_innermost("factor"),
            model["noise_transfer"][:].T.copy(),
            as_table(filters[:]) if filters else None,
        )


@dataclass(frozen=True)
class Known:
    """The local fields, which are taken out of the data before the others are solved."""

    fields: tuple[int, ...]
    alm: Sequence[Reader]
    response: np.ndarray  # (known, channel, l)

    @classmethod
    def of(cls, context: Context, alm: Sequence[Reader] | None = None) -> "Known":
        """The run's own, unless other `alm` are given."""
        local = context.job.local
        if alm is None:
            alm = [context[local_path(context, "local_alm", field)]["T"].span for field in local]
        response = context["model"]["response"][:] if context.job.has_model else context.response
        return cls(local, alm, response[:, :, list(local)].T.copy())

    def take_out(self, data: np.ndarray, modes: Span) -> np.ndarray:
        """In place. Returns their alm (known, mode)."""
        known = read_rows(self.alm, modes)
        for alm, response in zip(known, self.response, strict=True):
            data -= response[:, multipoles(response.shape[1] - 1, modes)] * alm
        return known


@dataclass(frozen=True)
class ModeProblem:
    """Where a task finds the data and weights of its modes."""

    lmax: int
    data: list[Reader]
    weights: StoredWeights
    penalty: Penalty
    model: Sealed
    unit_filters: StoredArray | None  # if the maps are to be unbiased

    @classmethod
    def of(cls, context: Context, data: list[Reader] | None = None) -> "ModeProblem":
        """Of the run's own alm, unless other `data` are given."""
        job, filters = context.job, context.get("unit_filters")
        given = data or alm_readers(context), stored_weights(context), penalty_of(context), context["model"]
        return cls(job.lmax, *given, filters["T"] if filters else None)

    def unbiased(self, modes: Span, tables: Tables, data: np.ndarray) -> np.ndarray | None:
        """The fields with a response of 1, if they are wanted."""
        return (
            None if tables.unit_filters is None else Modes(self.lmax, modes).times(tables.unit_filters, data)
        )

    def solve(self, modes: Span, tables: Tables, factor: np.ndarray, data: Any = None) -> mem.Solution:
        """For the stored alm, unless other `data` are given."""
        ell, weights = multipoles(self.lmax, modes), self.weights.span(modes)
        for row, transfer in zip(weights, tables.noise_transfer, strict=True):
            if np.any(transfer != 1):
                row /= transfer[ell]
        data = read_rows(self.data, modes) if data is None else data
        return mem.solve(data, weights, ell, is_real(self.lmax, modes), tables.gain, factor, self.penalty)


def solution(context: Context) -> list[Product]:
    """solution: T (field, mode), without beam; residual (channel, mode); residual_power (l, channel)."""
    job = context.job
    # Residuals are kept only as far in m as their maps reach.
    kept = first_mode(job.lmax, job.top(job.residual_nside) + 1)
    problem = ModeProblem.of(context) if job.has_model else None
    inputs = job.lmax, len(job.fields), alm_readers(context), Known.of(context), problem, kept
    return [Product("solution", _solution, *inputs)]


def _solution(
    draft: Draft,
    lmax: int,
    count: int,
    data: list[Reader],
    known: Known,
    problem: ModeProblem | None,
    kept: int,
) -> Delayed:
    fields = draft.array("T", draft.plan.mode_layout(lmax, field=count))
    axes = Axis("channel", len(data), 1), Axis("residual_mode", kept, draft.plan.mode_chunk)
    residual = draft.array("residual", Layout(np.complex64, axes))
    power = draft.array("residual_power", whole(ell=lmax + 1, channel=len(data)))
    inputs = {"known": shared(known), "tables": problem and task(Tables.read, problem, known.fields)}
    parts = [
        task(_solve, lmax, data, problem, fields, residual, chunks, **inputs)
        for chunks in draft.plan.mode_span_groups(lmax, heavy=True)
    ]
    return task(_finish, power, sums=total(parts))


@dataclass(frozen=True)
class _Sums:
    power: np.ndarray  # of the residuals (l, channel)
    unconverged: int

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(self.power + other.power, self.unconverged + other.unconverged)


def _solve(
    lmax: int,
    readers: list[Reader],
    problem: ModeProblem | None,
    fields: StoredArray,
    residual: StoredArray,
    chunks: list[Span],
    known: Known,
    tables: Tables,
) -> _Sums:
    power, unconverged = np.zeros((lmax + 1, len(readers))), 0
    for modes in chunks:
        data = read_rows(readers, modes)
        unbiased = problem.unbiased(modes, tables, data) if problem else None
        local = known.take_out(data, modes)
        solved = (
            problem.solve(modes, tables, tables.factor, data) if problem else mem.Solution(local, data, 0)
        )
        found = solved.fields if unbiased is None else unbiased
        found[list(known.fields)] = local
        fields.put(modes, found)
        if (kept := min(modes[1], residual.shape[1]) - modes[0]) > 0:
            residual.put((modes[0], modes[0] + kept), solved.residual[:, :kept])
        power += auto_power(solved.residual, lmax, modes)
        unconverged += solved.unconverged
    return _Sums(power, unconverged)


def _finish(target: StoredArray, sums: _Sums) -> Summary:
    target[:] = sums.power
    return {"unconverged": sums.unconverged}
