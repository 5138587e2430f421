"""The per-mode solve, a chunk of modes at a time."""

from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product, Sealed, Summary
from daskmem.engine.tasks import task, total
from daskmem.io.arrays import StoredArray
from daskmem.io.layout import Axis, Layout, whole
from daskmem.kernels import mem
from daskmem.kernels.entropy import Penalty
from daskmem.kernels.modes import Span, first_mode, is_real, multipoles
from daskmem.kernels.power import auto_power
from daskmem.stages.context import Context
from daskmem.stages.inputs.alm import alm_arrays, read_rows
from daskmem.stages.per_mode.weights import StoredWeights, stored_weights


def penalty_of(context: Context) -> Penalty:
    return Penalty.of(context.job.method, context["alpha"].summary["alpha"])


@dataclass(frozen=True)
class Tables:
    """The model's matrices by l, read from the store once for all tasks."""

    gain: np.ndarray
    factor: np.ndarray
    noise_transfer: np.ndarray  # (channel, l)

    @classmethod
    def read(cls, model: Sealed) -> "Tables":
        def l_innermost(name: str) -> np.ndarray:
            """As the kernel wants it, so that no task has to copy."""
            return np.ascontiguousarray(model[name][:].transpose(1, 2, 0)).transpose(2, 0, 1)

        return cls(l_innermost("gain"), l_innermost("factor"), model["noise_transfer"][:].T.copy())


@dataclass(frozen=True)
class ModeProblem:
    """Where a task finds the data and weights of its modes."""

    lmax: int
    data: list[StoredArray]
    weights: StoredWeights
    penalty: Penalty
    model: Sealed

    @classmethod
    def of(cls, context: Context) -> "ModeProblem":
        return cls(
            context.job.lmax,
            alm_arrays(context),
            stored_weights(context),
            penalty_of(context),
            context["model"],
        )

    def solve(self, modes: Span, tables: Tables, factor: np.ndarray) -> mem.Solution:
        ell, weights = multipoles(self.lmax, modes), self.weights.span(modes)
        for row, transfer in zip(weights, tables.noise_transfer, strict=True):
            if np.any(transfer != 1):
                row /= transfer[ell]
        data, real = read_rows(self.data, modes), is_real(self.lmax, modes)
        return mem.solve(data, weights, ell, real, tables.gain, factor, self.penalty)


def solution(context: Context) -> list[Product]:
    """solution: T (field, mode), without beam; residual (channel, mode); residual_power (l, channel)."""
    job = context.job
    # Residuals are kept only as far in m as their maps reach.
    kept = first_mode(job.lmax, job.top(job.residual_nside) + 1)
    return [Product("solution", _solution, ModeProblem.of(context), kept)]


def _solution(draft: Draft, problem: ModeProblem, kept: int) -> Delayed:
    (ell, channels, count), plan = problem.model["gain"].shape, draft.plan
    fields = draft.array("T", plan.mode_layout(problem.lmax, field=count))
    axes = Axis("channel", channels, 1), Axis("residual_mode", kept, plan.mode_chunk)
    residual = draft.array("residual", Layout(np.complex64, axes))
    power, tables = (
        draft.array("residual_power", whole(ell=ell, channel=channels)),
        task(Tables.read, problem.model),
    )
    parts = [
        task(_solve, problem, fields, residual, chunks, tables=tables)
        for chunks in plan.mode_span_groups(problem.lmax)
    ]
    return task(_finish, power, power=total([p[0] for p in parts]), unconverged=total([p[1] for p in parts]))


def _solve(
    problem: ModeProblem, fields: StoredArray, residual: StoredArray, chunks: list[Span], tables: Tables
) -> tuple[np.ndarray, int]:
    power, unconverged = np.zeros((problem.lmax + 1, len(problem.data))), 0
    for modes in chunks:
        solved = problem.solve(modes, tables, tables.factor)
        fields.put(modes, solved.fields)
        if (kept := min(modes[1], residual.shape[1]) - modes[0]) > 0:
            residual.put((modes[0], modes[0] + kept), solved.residual[:, :kept])
        power += auto_power(solved.residual, problem.lmax, modes)
        unconverged += solved.unconverged
    return power, unconverged


def _finish(target: StoredArray, power: np.ndarray, unconverged: int) -> Summary:
    target[:] = power
    return {"unconverged": int(unconverged)}
