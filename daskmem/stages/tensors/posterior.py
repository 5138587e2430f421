"""From the channels' binned B to the posterior of r. See docs/tensors.md."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Sealed, in_one_task, task
from daskmem.io.store.layout import whole
from daskmem.kernels.tensors import goodness, posterior
from daskmem.kernels.tensors.binning import Bands
from daskmem.kernels.tensors.reduction import Reduced, reduced
from daskmem.kernels.tensors.sampler import Problem
from daskmem.sky.polarised_laws import MEAN_LAWS, PolarisedLaws
from daskmem.stages.requests import TensorRequest
from daskmem.stages.stage import Fitting, stage
from daskmem.stages.tensors.bands import laws_of, tensor_bands


@stage("tensors", "tensors/posterior", tensor_bands, when="tensors", per="run")
def tensor_posterior(context: Fitting) -> list[Product]:
    """r and its density (point), and the CMB's BB (band) with its covariance. The summary has the fit."""
    return [context.product("", _sample, tensor_bands(context), laws_of(context.job), context.job.tensors)]


def _sample(draft: Draft, stored: Sealed, laws: PolarisedLaws, request: TensorRequest) -> Delayed:
    count = len(stored.summary["edges"]) - 1
    layouts = dict.fromkeys(("r", "density"), whole(point=posterior.POINTS))
    layouts |= dict.fromkeys(("BB", "lensing", "tensors"), whole(band=count))
    layouts["covariance"] = whole(band=count, other_band=count)
    prepared = task(_prepare, stored, laws, request)
    chains = {"of_r": task(_of_r, prepared=prepared), "of_bands": task(_of_bands, prepared=prepared)}
    return in_one_task(draft, layouts, _summarise, stored.summary["laws"], prepared=prepared, **chains)


@dataclass(frozen=True)
class _Prepared:
    data: Reduced
    problem: Problem
    lensing: np.ndarray  # (band), at an amplitude of 1
    tensors: np.ndarray
    amplitude: float | None

    @property
    def cmb(self) -> tuple[np.ndarray, np.ndarray]:
        """What is fixed of its BB, and the design of what is fitted."""
        if self.amplitude is None:
            return 0 * self.lensing, np.column_stack([self.tensors, self.lensing])
        return self.amplitude * self.lensing, self.tensors[:, None]


def _prepare(stored: Sealed, laws: PolarisedLaws, request: TensorRequest) -> _Prepared:
    bands = Bands(*(stored[name][:] for name in Bands._fields))
    values = np.array([stored.summary["laws"][name] for name in MEAN_LAWS])
    data = reduced(bands, laws.mean(values))
    theory = bands.windows @ request.lensing, bands.windows @ request.tensors
    problem = posterior.scatter_problem(data, laws.departures(values))
    return _Prepared(data, problem, *theory, request.lensing_amplitude)


def _of_r(prepared: _Prepared) -> posterior.Posterior:
    return posterior.r_posterior(prepared.problem, *prepared.cmb)


def _of_bands(prepared: _Prepared) -> tuple[np.ndarray, np.ndarray]:
    return posterior.cmb_bandpowers(prepared.problem)


def _summarise(
    laws: dict[str, float],
    prepared: _Prepared,
    of_r: posterior.Posterior,
    of_bands: tuple[np.ndarray, np.ndarray],
) -> dict[str, Any]:
    misfits = [
        *goodness.misfits(prepared.data, of_r.covariance),
        goodness.shape_misfit(*of_bands, *prepared.cmb),
    ]
    worst = min(misfits, key=lambda own: own.chance)
    r = {"value": of_r.value, "sigma": of_r.sigma, "upper_95": of_r.upper_95, "measured": True}
    fitted: dict[str, Any] = {"r": r | {"pte": min(len(misfits) * worst.chance, 1.0), "laws": laws}}
    for draws in of_r.amplitudes.T[1:]:
        fitted["lensing"] = {"value": float(draws.mean()), "sigma": float(draws.std()), "measured": True}
    arrays = {"r": of_r.r, "density": of_r.density, "BB": of_bands[0], "covariance": of_bands[1]}
    theory = {"lensing": prepared.lensing, "tensors": prepared.tensors}
    summary = {"fitted": fitted, "worst": worst.name, "misfits": {own.name: own[1:] for own in misfits}}
    return {**arrays, **theory, **summary}
