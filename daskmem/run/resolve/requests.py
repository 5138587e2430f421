"""The [spectra] and [tensors] tables."""

from dataclasses import replace
from typing import Any

import numpy as np

from daskmem.base.errors import Findings
from daskmem.io.tables.theory import cmb_spectrum
from daskmem.run.component_keys import Component
from daskmem.run.model import Run
from daskmem.run.resolve.components import fields_of
from daskmem.run.resolve.masks import in_frame, open_masks
from daskmem.run.resolve.priors import given_spectrum
from daskmem.run.table_keys import Spectra, Tensors
from daskmem.stages.job import Job
from daskmem.stages.requests import SpectraRequest, TensorRequest

_TENSOR_LMAX = 120  # the tensors' second bump has faded by then
_LEAST_FREQUENCIES, _ENOUGH_FREQUENCIES, _DUST_GHZ = 3, 5, 200


def with_requests(jobs: list[Job], run: Run, findings: Findings) -> list[Job]:
    if not (run.spectra or run.tensors):
        return jobs
    with findings.about("spectra"):
        spectra = _spectra(run.spectra or Spectra(), run, jobs, findings)
        jobs = [replace(job, spectra=spectra) for job in jobs]
    with findings.about("tensors"):
        if run.tensors and not jobs[-1].spin:
            findings.problem('r is measured on B; set stokes = "QU" or "IQU"')
        elif run.tensors:
            jobs[-1] = replace(jobs[-1], tensors=_tensors(run.tensors, jobs[-1], findings))
    return jobs


def with_known_cuts(jobs: list[Job]) -> list[Job]:
    """Spectra of a whole sky, with no mask of any kind, need no taper."""
    if not (asked := jobs[0].spectra):
        return jobs
    is_tapered = bool(
        asked.masks or asked.on_faint_sky or any(job.is_cut or job.local or job.has_regions for job in jobs)
    )
    return [replace(job, spectra=replace(asked, is_tapered=is_tapered)) for job in jobs]


def _spectra(given: Spectra, run: Run, jobs: list[Job], findings: Findings) -> SpectraRequest:
    if given.bins and given.bins[-1] > run.lmax + 1:
        findings.problem(
            f"bins end at {given.bins[-1]}, but for this lmax the last edge is {run.lmax + 1} at most"
        )
    fields, channels = (
        {n.casefold() for job in jobs for n in getattr(job, key)} for key in ("field_names", "channel_names")
    )
    if given.channels and (both := fields & channels):
        findings.problem(f"{', '.join(sorted(both))} names both a field and a channel; rename one")
    if not (given.channels or run.tensors or any(job.local or job.has_model for job in jobs)):
        findings.problem(
            "fields under local priors have no bandpowers; set local = true on the CMB, or channels = true"
        )
    nside = max(job.input_nsides[-1] for job in jobs)
    masks = in_frame(
        open_masks(given.mask, run.ordering, findings, jobs[-1].spin),
        jobs[0].frame,
        nside,
        findings,
        as_weights=True,
    )
    return SpectraRequest(given.bins, masks, given.channels, bool(run.tensors and not masks))


def _tensors(given: Tensors, job: Job, findings: Findings) -> TensorRequest:
    lmax = given.lmax or min(_TENSOR_LMAX, job.lmax, 2 * job.input_nsides[-1])
    if lmax > job.lmax:
        findings.problem(f"lmax = {lmax} is above the run's, {job.lmax}; lower it, or leave it out")
    elif given.lmin >= lmax:
        findings.problem(f"lmin = {given.lmin} must be below lmax = {lmax}")
    frequencies = {channel.frequency_ghz for channel in job.channels}
    few = f"{len(frequencies)} polarised frequencies, up to {max(frequencies):g} GHz,"
    few += " are too few to tell r from dust"
    if len(frequencies) < _LEAST_FREQUENCIES:
        findings.problem(f"{few} and synchrotron; it takes {_LEAST_FREQUENCIES} at the very least")
    elif len(frequencies) < _ENOUGH_FREQUENCIES or max(frequencies) < _DUST_GHZ:
        findings.notice(
            f"{few} whose spectrum varies, so r rests on the prior for that. It takes {_ENOUGH_FREQUENCIES} "
            f"or more, with some above {_DUST_GHZ} GHz"
        )

    def spectrum(key: str, own: Any, ours: np.ndarray) -> np.ndarray:
        with findings.about(key):
            if own is not None:
                ours = given_spectrum(
                    own, fields_of(Component(kind="cmb"))[0], job.lmax, findings, "BB", alone=True
                )
            is_fitted = key == "tensor_spectrum" or given.lensing == "fit"
            if is_fitted and given.lmin < lmax and not ours[given.lmin : lmax + 1].any():
                findings.problem(f"it is zero from l = {given.lmin} to {lmax}, so its amplitude has no fit")
        return ours * (np.arange(job.lmax + 1) > 1)

    lensing = spectrum("lensing_spectrum", given.lensing_spectrum, cmb_spectrum(job.lmax, "BB"))
    tensors = spectrum("tensor_spectrum", given.tensor_spectrum, cmb_spectrum(job.lmax, "BB", 1, 0))
    both = np.array([lensing, tensors])[:, given.lmin : lmax + 1]
    if (
        given.lensing == "fit"
        and both.any(axis=1).all()
        and np.linalg.matrix_rank(both / both.max(axis=1)[:, None], 1e-6) < 2
    ):
        findings.problem("the spectra of lensing and of tensors have one shape, so only one can be fitted")
    return TensorRequest(
        given.lmin, lmax, None if given.lensing == "fit" else given.lensing, lensing, tensors
    )
