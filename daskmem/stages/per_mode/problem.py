"""The per-mode problem as tasks read it: the data and weights of their modes, and the model by l."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskmem.engine import Reader, Sealed, read_rows
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.coupled import Modes, as_table
from daskmem.kernels.per_mode import mem
from daskmem.kernels.per_mode.entropy import Penalty
from daskmem.kernels.sphere.modes import Span, is_real, multipoles
from daskmem.stages.footprint.regions import regions_of
from daskmem.stages.per_mode.prior import model, regularisation, unit_filters
from daskmem.stages.per_mode.weights import StoredWeights, stored_weights
from daskmem.stages.stage import Context, view


@dataclass(frozen=True)
class Tables:
    """The model's matrices by l, read from the store once for all tasks."""

    gain: np.ndarray
    factor: np.ndarray
    noise_transfer: np.ndarray  # (channel, l)
    unit_filters: np.ndarray | None
    response: np.ndarray  # (field, channel, l)

    @classmethod
    def read(cls, problem: "ModeProblem", known: Sequence[int] = ()) -> "Tables":
        """The `known` fields get no room. They are uncorrelated with the others, whose prior thus stays."""
        fitted, filters = problem.model, problem.unit_filters

        def l_innermost(name: str) -> np.ndarray:
            """As the kernel wants it, so that no task has to copy."""
            values = np.ascontiguousarray(fitted[name][:].transpose(1, 2, 0))
            values[:, list(known)] = 0
            return values.transpose(2, 0, 1)

        return cls(
            l_innermost("gain"),
            l_innermost("factor"),
            fitted["noise_transfer"][:].T.copy(),
            as_table(filters[:]) if filters else None,
            fitted["response"][:].T,
        )


@dataclass(frozen=True)
class ModeProblem:
    """Where a task finds the data and weights of its modes."""

    lmax: int
    data: list[Reader]
    weights: StoredWeights
    penalty: Penalty
    model: Sealed
    unit_filters: StoredArray | None  # if the maps are to be unbiased
    used: np.ndarray  # (channel): the others have no weight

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
        weights[~self.used] = 0
        data = read_rows(self.data, modes) if data is None else data
        return mem.solve(data, weights, ell, is_real(self.lmax, modes), tables.gain, factor, self.penalty)


@view(stored_weights, model, regularisation, unit_filters, when="has_model")
def mode_problem(context: Context, data: list[Reader]) -> ModeProblem:
    """For these alm of this part."""
    job, filters = context.job, unit_filters(context)["T"] if context.has(unit_filters) else None
    penalty = Penalty.of(job.method, regularisation(context).summary["alpha"])
    return ModeProblem(
        job.lmax, data, stored_weights(context), penalty, model(context), filters, job.is_shared
    )


@view(mode_problem, unit_filters, regions_of, when=lambda job: job.has_model and job.has_regions)
def region_problems(context: Context, data: list[Reader]) -> dict[int, ModeProblem]:
    """The same with the channels of each region, by its number, unless they are the shared ones."""
    problem = mode_problem(context, data)
    filters = unit_filters(context)["regions"] if context.has(unit_filters) else None
    return {
        number: replace(problem, used=used, unit_filters=filters and filters.at(number))
        for number, used in enumerate(regions_of(context).members(len(problem.used)))
        if np.any(used != problem.used)
    }
