"""The channels' B under the analysis taper, binned for the likelihood of r."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.base.errors import InputError
from daskmem.engine import Draft, Product, Reader, Sealed, in_one_task, task
from daskmem.io.store.layout import whole
from daskmem.kernels.noise.realisation import smooth_spectrum
from daskmem.kernels.spectra.geometry import Geometry
from daskmem.kernels.spectra.power import auto_power, cross_power
from daskmem.kernels.tensors import posterior
from daskmem.kernels.tensors.binning import Bands, binned
from daskmem.sky.polarised_laws import MEAN_LAWS, PolarisedLaws
from daskmem.stages.analysis.channels import TaperedNoise, analysed_lmax, analysis_alm, analysis_noise
from daskmem.stages.analysis.geometry import read_geometry, stored_geometry
from daskmem.stages.channels.differences import HALF_DIFFERENCES
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.job import Job
from daskmem.stages.local.calibration import gains
from daskmem.stages.requests import TensorRequest
from daskmem.stages.spectra.cross_spectra import summed_power
from daskmem.stages.stage import Fitting, stage

_DATA, _DIFFERENCES = analysis_alm(DATA), analysis_alm(HALF_DIFFERENCES)
_NEEDS = _DATA, _DIFFERENCES, analysis_noise, stored_geometry, gains


@dataclass(frozen=True)
class _Binning:
    request: TensorRequest
    geometry: Sealed | None
    noise: TaperedNoise
    windows: np.ndarray  # (l, channel)
    cmb: np.ndarray  # (channel): what 1 uK_CMB reads as
    split: np.ndarray  # (channel): which have splits

    def bands(self, spectra: np.ndarray, differences: np.ndarray | None) -> tuple[Bands, list[int]]:
        """From the cross-spectra (l, channel, channel), and the spectra of any half-differences."""
        geometry, lmin, lmax = (
            read_geometry(self.geometry, len(self.windows) - 1),
            self.request.lmin,
            self.request.lmax,
        )
        noise = self.noise.seen(geometry, "B")
        if differences is not None:
            self._correct(noise[: lmax + 1], differences[: lmax + 1] / geometry.mean_square, geometry)
        spectra = spectra[: lmax + 1] / geometry.mean_square / np.outer(self.cmb, self.cmb)
        unevenness = self.noise.unevenness.mean(axis=0)
        bands, edges = binned(spectra, noise / self.cmb**2, self.windows, unevenness, geometry, lmin)
        if len(bands.modes) < (2 if self.request.lensing_amplitude is None else 1):
            raise InputError(
                f"tensors: from l = {lmin} to {lmax}, too few modes are seen by three or more channels; "
                "widen that range, or the mask"
            )
        return bands, edges

    def _correct(self, noise: np.ndarray, differences: np.ndarray, geometry: Geometry) -> None:
        """In place. A noise that is 3% off would move r by its error, so even that much is corrected."""
        for i in np.flatnonzero(self.split & (np.isfinite(noise).sum(axis=0) > 3)):
            known = np.isfinite(noise[:, i])
            part = slice(np.flatnonzero(known)[-1] + 1)
            modes = geometry.sky_fraction * geometry.count[part, 0] * known[part]
            noise[part, i] *= smooth_spectrum(differences[part, i] / noise[part, i], modes)


def laws_of(job: Job) -> PolarisedLaws:
    return PolarisedLaws(tuple(channel.band.coarse() for channel in job.channels))


@stage("tensors", "tensors/bands", *_NEEDS, when="tensors", per="run")
def tensor_bands(context: Fitting) -> list[Product]:
    """The arrays of `Bands`. The summary has the bands' edges, and the fitted mean laws."""
    job, b = context.job, context.parts[1]
    assert job.tensors
    channels = analysis_noise(context), job.windows, job.cmb_mixing * gains(context), job.split
    binning = _Binning(job.tensors, stored_geometry(context), *channels)
    alm = _DATA(b), _DIFFERENCES(b) if context.has(_DIFFERENCES) else []
    return [context.product("", _bin, binning, laws_of(job), *alm, analysed_lmax(job))]


def _bin(
    draft: Draft,
    binning: _Binning,
    laws: PolarisedLaws,
    data: list[Reader],
    differences: list[Reader],
    lmax: int,
) -> Delayed:
    spectra = summed_power(draft.plan, cross_power, data, lmax)
    halves = summed_power(draft.plan, auto_power, differences, lmax) if differences else None
    bands, edges = draft.compute(task(binning.bands, spectra=spectra, differences=halves))
    count, channels = bands.noise.shape
    layouts = dict.fromkeys(("modes", "ell"), whole(band=count)) | {
        "spectra": whole(band=count, channel=channels, other_channel=channels),
        "noise": whole(band=count, channel=channels),
        "windows": whole(band=count, multipole=bands.windows.shape[1]),
    }
    return in_one_task(draft, layouts, _with_laws, bands, edges, laws)


def _with_laws(bands: Bands, edges: list[int], laws: PolarisedLaws) -> dict[str, Any]:
    values = posterior.fit_mean_laws(bands, laws.mean, np.array(list(MEAN_LAWS.values())))
    return bands._asdict() | {"edges": edges, "laws": dict(zip(MEAN_LAWS, values.tolist(), strict=True))}
