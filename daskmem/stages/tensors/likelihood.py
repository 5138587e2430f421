"""From the channels' B under the analysis taper to the posterior of r. See docs/tensors.md."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.base.errors import InputError
from daskmem.engine import Draft, Product, Reader, Sealed, in_one_task, task
from daskmem.io.store.layout import whole
from daskmem.kernels.noise.realisation import smooth_spectrum
from daskmem.kernels.spectra.power import auto_power, cross_power
from daskmem.kernels.tensors import goodness, posterior
from daskmem.kernels.tensors.binning import Bands, binned
from daskmem.kernels.tensors.reduction import Reduced, reduced
from daskmem.kernels.tensors.sampler import Problem
from daskmem.sky.polarised_laws import MEAN_LAWS, PolarisedLaws
from daskmem.stages.analysis.channels import TaperedNoise, analysed_lmax, analysis_alm, analysis_noise
from daskmem.stages.analysis.geometry import read_geometry, stored_geometry
from daskmem.stages.channels.differences import HALF_DIFFERENCES
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.local.calibration import gains
from daskmem.stages.requests import TensorRequest
from daskmem.stages.spectra.cross_spectra import summed_power
from daskmem.stages.stage import Fitting, stage

_DATA, _DIFFERENCES = analysis_alm(DATA), analysis_alm(HALF_DIFFERENCES)


@dataclass(frozen=True)
class _Likelihood:
    """`beams` (l, channel) are the windows. `split` (channel) says which have splits."""

    request: TensorRequest
    geometry: Sealed | None
    noise: TaperedNoise
    beams: np.ndarray
    units: np.ndarray  # (channel): what 1 uK_CMB reads as
    split: np.ndarray
    laws: PolarisedLaws

    def bands(self, spectra: np.ndarray, differences: np.ndarray | None) -> tuple[Bands, list[int]]:
        """A noise that is 3% off would move r by its error, so splits correct even a small misstatement."""
        geometry, size = read_geometry(self.geometry, len(self.beams) - 1), self.request.lmax + 1
        noise = self.noise.seen(geometry, "B")
        for i in np.flatnonzero(self.split):
            stop = np.flatnonzero(np.isfinite(noise[:size, i])).max(initial=0) + 1
            modes = geometry.sky_fraction * geometry.count[:stop, 0] * np.isfinite(noise[:stop, i])
            if differences is not None and stop > 3:
                noise[:stop, i] *= smooth_spectrum(
                    differences[:stop, i] / geometry.mean_square / noise[:stop, i], modes
                )
        spectra = spectra[:size] / geometry.mean_square / np.outer(self.units, self.units)
        unevenness = self.noise.unevenness.mean(axis=0)
        bands, edges = binned(
            spectra, noise / self.units**2, self.beams, unevenness, geometry, self.request.lmin
        )
        if len(edges) < 2 + (self.request.lensing_amplitude is None):
            raise InputError(
                f"tensors: from l = {self.request.lmin} to {self.request.lmax}, three or more channels see too few "
                "modes to measure r; widen that range, or the mask"
            )
        return bands, edges


@stage(
    "tensors",
    "tensors/bands",
    _DATA,
    _DIFFERENCES,
    analysis_noise,
    stored_geometry,
    gains,
    when="tensors",
    per="run",
)
def _bands(context: Fitting) -> list[Product]:
    """The arrays of `Bands`. The summary has the bands' edges, and the fitted mean laws."""
    job, b = context.job, context.parts[1]
    assert job.tensors
    laws = PolarisedLaws(tuple(channel.band for channel in job.channels))
    inputs = (
        stored_geometry(context),
        analysis_noise(context),
        job.windows,
        job.cmb_mixing * gains(context),
        job.split,
        laws,
    )
    differences = _DIFFERENCES(b) if context.has(_DIFFERENCES) else []
    return [
        context.product(
            "", _bin, _Likelihood(job.tensors, *inputs), _DATA(b), differences, analysed_lmax(job)
        )
    ]


def _bin(
    draft: Draft, likelihood: _Likelihood, data: list[Reader], differences: list[Reader], lmax: int
) -> Delayed:
    spectra = summed_power(draft.plan, cross_power, data, lmax)
    halves = summed_power(draft.plan, auto_power, differences, lmax) if differences else None
    bands, edges = draft.compute(task(_Likelihood.bands, likelihood, spectra=spectra, differences=halves))
    count, channels = bands.noise.shape
    layouts = dict.fromkeys(("modes", "ell"), whole(band=count)) | {
        "spectra": whole(band=count, channel=channels, other_channel=channels),
        "noise": whole(band=count, channel=channels),
        "windows": whole(band=count, multipole=bands.windows.shape[1]),
    }
    return in_one_task(draft, layouts, _with_laws, bands, edges, likelihood.laws)


def _with_laws(bands: Bands, edges: list[int], laws: PolarisedLaws) -> dict[str, Any]:
    values = posterior.fit_mean_laws(bands, laws.mean, np.array(list(MEAN_LAWS.values())))
    return bands._asdict() | {"edges": edges, "laws": dict(zip(MEAN_LAWS, values.tolist(), strict=True))}


@stage("tensors", "tensors/posterior", _bands, when="tensors", per="run")
def tensor_posterior(context: Fitting) -> list[Product]:
    """r and its density (point), and the CMB's BB (band) with its covariance. The summary has the fit."""
    laws = PolarisedLaws(tuple(channel.band for channel in context.job.channels))
    return [context.product("", _sample, _bands(context), laws, context.job.tensors)]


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
    bands, values = (
        Bands(*(stored[name][:] for name in Bands._fields)),
        np.array(list(stored.summary["laws"].values())),
    )
    data = reduced(bands, laws.mean(values))
    theory = bands.windows @ request.lensing, bands.windows @ request.tensors
    return _Prepared(
        data, posterior.scatter_problem(data, laws.departures(values)), *theory, request.lensing_amplitude
    )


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
    return (
        arrays
        | theory
        | {"fitted": fitted, "worst": worst.name, "misfits": {own.name: own[1:] for own in misfits}}
    )
