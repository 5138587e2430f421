"""The record of a finished run, which the store keeps as its `run` attribute. See docs/store.md."""

from dataclasses import asdict
from typing import Any

import numpy as np

from daskmem.result.channel_diagnosis import agreement_rows
from daskmem.result.diagnosis import misfit
from daskmem.run.model import Run
from daskmem.run.reading import plain
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.coupled.separator import CoupledSeparator
from daskmem.stages.estimates.errors import map_errors
from daskmem.stages.estimates.local_spectra import local_tapered
from daskmem.stages.footprint.cut import footprint
from daskmem.stages.footprint.own import own_footprint
from daskmem.stages.footprint.regions import stored_regions
from daskmem.stages.needlets import needlets
from daskmem.stages.noise.splits import channel_noise
from daskmem.stages.outputs.export import fitted_values
from daskmem.stages.outputs.synthesis import residual_fwhm
from daskmem.stages.per_mode.fit import fitted_mixing
from daskmem.stages.per_mode.prior import regularisation
from daskmem.stages.per_mode.separator import PerModeSeparator
from daskmem.stages.priors.bands import prior_needlets
from daskmem.stages.priors.errors import parameter_fwhm, prior_errors
from daskmem.stages.priors.fit import fitted_laws
from daskmem.stages.stage import Fitting
from daskmem.version import __version__

_SHOWN_MULTIPOLES = (10, 50, 200, 1000, 2500)


def describe(run: Run, finished: Fitting, notices: list[str]) -> dict[str, Any]:
    """The first job's entries stand at the top. Polarisation's are under that name."""
    described = list(map(_job, finished.spins))
    return {
        "version": __version__,
        "settings": plain(run),
        "stokes": run.stokes,
        **described[0],
        "polarisation": described[-1] if finished.jobs[-1].spin else None,
        "fitted": fitted_values(finished),
        "notices": notices,
    }


def _fit(part: Fitting) -> dict[str, Any]:
    fit: dict[str, Any] = dict.fromkeys(("alpha", "chi2_per_mode", "chi2_expected"))
    if part.job.has_model:
        modes, *by_l = misfit(part)
        means = [float(np.average(values, weights=modes + 1e-30)) for values in by_l]
        fit = dict(zip(fit, [regularisation(part).summary["alpha"], *means], strict=True))
    return fit


def _job(context: Fitting) -> dict[str, Any]:
    job, fits = context.job, {part.part: _fit(part) for part in context.parts}
    return {
        "lmax": job.lmax,
        "nside": job.nside,
        "fwhm_arcmin": job.fwhm_arcmin,
        "residual_nside": job.residual_nside,
        "residual_fwhm_arcmin": residual_fwhm(job),
        "frame": job.frame,
        "car": job.car and asdict(job.car),
        "dtype": job.map_dtype.name,
        "channels": [
            {
                "name": c.name,
                "unit": str(c.unit),
                "frequency_ghz": c.frequency_ghz,
                "nside": c.nside,
                "fwhm_arcmin": c.fwhm_arcmin,
                "top": c.top,
                "angle": c.angle,
            }
            for c in job.channels
        ],
        "fields": [
            {
                "name": f.name,
                "kind": f.kind,
                "order": f.order,
                "unit": f.unit,
                "reference_ghz": f.reference_ghz,
                "error": e,
                "mapped": f.name in job.mapped,
            }
            for f, e in zip(job.fields, map_errors(context).tolist(), strict=True)
        ],
        "parameters": [
            {
                "name": f.parameter_name + job.suffix,
                "stored_as": f.parameter_name,
                "unit": f.law.parameters[f.parameter].unit,
            }
            for f in job.mapped_parameters
        ],
        "sky_fraction": footprint(context).fraction,
        "coverage": _coverage(context) if job.has_regions else None,
        "splits": [c.name for c in job.channels if c.maps.has_splits],
        "agreement": agreement_rows(context),
        "filled": job.is_filled,
        "local": _local(context) if job.local else None,
        "local_priors": _local_priors(context) if job.local_priors else None,
        **fits[context.parts[0].part],
        "parts": fits,
        "unconverged": sum(
            PerModeSeparator.on(DATA).stage(part).summary["unconverged"] for part in context.parts
        ),
        "coupled": CoupledSeparator.on(DATA).stage(context).summary if job.coupled_iterations else None,
    }


def _shares(values: np.ndarray) -> list[list[float]]:
    return (values / np.maximum(values.sum(axis=1, keepdims=True), 1e-300)).round(3).tolist()


def _coverage(context: Fitting) -> dict[str, Any]:
    """A region's `sensitivity` (multipole, channel) is each one's share of the inverse noise on the CMB."""
    job = context.job
    ell = [own for own in _SHOWN_MULTIPOLES if 1.2 * own < job.lmax] + [job.lmax]
    precision = (job.windows[ell] * job.cmb_mixing) ** 2 / channel_noise(context).power[ell]
    return asdict(job.coverage) | {
        "is_cut": job.is_cut,
        "multipoles": ell,
        "regions": [
            own | {"sensitivity": _shares(precision * np.isin(range(len(job.channels)), own["channels"]))}
            for own in stored_regions(context).summary["regions"]
        ],
        "sky_fractions": [own_footprint(context, number).fraction for number in range(len(job.channels))],
    }


def _local_priors(context: Fitting) -> dict[str, Any]:
    laws, errors = fitted_laws(context).summary, prior_errors(context).summary
    return {
        "bands": len(prior_needlets(context)),
        "alpha": context.job.alpha_of_knee,
        "parameter_fwhm_arcmin": parameter_fwhm(context.job),
        "doubts": laws["doubts"],
        "ratios": laws["ratios"],
        "sums": errors["sums"],
        "poor": errors["poor"],
    }


def _local(context: Fitting) -> dict[str, Any]:
    job, bands = context.job, needlets(context)
    return {
        "zones": job.zones,
        "bands": [
            {
                "start": int(np.flatnonzero(b.window)[0]),
                "stop": b.top + 1,
                "nside": b.nside,
                "channels": b.channels,
            }
            for b in bands
        ],
        "fields": {
            job.fields[i].name: {
                "trusted_fraction": local_tapered(context, job.fields[i].name).summary["sky_fraction"],
                "mixing": fitted_mixing(context)[:, i].tolist(),
            }
            for i in job.local
        },
    }
