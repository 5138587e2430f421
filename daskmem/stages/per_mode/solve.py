"""The per-mode solve, a chunk of modes at a time."""

from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.graph import Context, Product, Summary, digest, task, total, whole
from daskmem.io.arrays import Axis, Layout, StoredArray
from daskmem.io.store import Store
from daskmem.kernels import mem
from daskmem.kernels.entropy import Penalty
from daskmem.kernels.modes import Span, first_mode, is_real, multipoles
from daskmem.kernels.power import auto_power
from daskmem.stages.inputs.alm import alm_arrays, read_rows
from daskmem.stages.per_mode.weights import StoredWeights, stored_weights


def penalty_of(context: Context) -> Penalty:
    return Penalty.of(context.job.method, context.summary("alpha")["alpha"])


@dataclass(frozen=True)
class Tables:
    """The model's matrices by l, read from the store once for all tasks."""

    gain: np.ndarray
    factor: np.ndarray
    noise_transfer: np.ndarray  # (channel, l)

    @classmethod
    def read(cls, store: Store) -> "Tables":
        def l_innermost(name: str) -> np.ndarray:
            """As the kernel wants it, so that no task has to copy."""
            return np.ascontiguousarray(store.array("model", name)[:].transpose(1, 2, 0)).transpose(2, 0, 1)

        return cls(
            l_innermost("gain"), l_innermost("factor"), store.array("model", "noise_transfer")[:].T.copy()
        )


@dataclass(frozen=True)
class ModeProblem:
    """Where a task finds the data and weights of its modes."""

    lmax: int
    data: list[StoredArray]
    weights: StoredWeights
    penalty: Penalty

    @classmethod
    def of(cls, context: Context) -> "ModeProblem":
        return cls(context.job.lmax, alm_arrays(context), stored_weights(context), penalty_of(context))

    def solve(self, modes: Span, tables: Tables, factor: np.ndarray) -> mem.Solution:
        ell, weights = multipoles(self.lmax, modes), self.weights.span(modes)
        for row, transfer in zip(weights, tables.noise_transfer, strict=True):
            if np.any(transfer != 1):
                row /= transfer[ell]
        data, real = read_rows(self.data, modes), is_real(self.lmax, modes)
        return mem.solve(data, weights, ell, real, tables.gain, factor, self.penalty)


def solution(context: Context) -> list[Product]:
    """solution: T (field, mode), without beam; residual (channel, mode); residual_power (l, channel)."""
    job, store = context.job, context.store
    # Residuals are kept only as far in m as their maps reach.
    kept = first_mode(job.lmax, job.top(job.residual_nside) + 1)
    axes = Axis("channel", len(job.channels), 1), Axis("mode", kept, context.plan.mode_chunk)
    layouts = {
        "T": context.mode_layout(field=len(job.fields)),
        "residual": Layout(np.complex64, axes),
        "residual_power": whole(ell=job.lmax + 1, channel=len(job.channels)),
    }
    fields, residual, power = (store.array("solution", name) for name in layouts)

    def build(ready: Delayed) -> Delayed:
        problem, tables = ModeProblem.of(context), task(Tables.read, store, after=ready)
        parts = [
            task(_solve, problem, fields, residual, chunks, tables=tables)
            for chunks in context.mode_span_groups()
        ]
        return task(
            _finish, power, power=total([p[0] for p in parts]), unconverged=total([p[1] for p in parts])
        )

    return [Product("solution", digest(context.key("alpha"), kept), layouts, build)]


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
