"""The record of a finished run, which the store keeps as its `run` attribute. See docs/store.md."""

from typing import Any

import numpy as np

from daskmem.result.diagnosis import misfit
from daskmem.run.model import Run
from daskmem.run.reading import plain
from daskmem.stages.context import Context
from daskmem.stages.footprint.cut import is_filled, sky_fraction
from daskmem.stages.local.bands import needlets
from daskmem.stages.local.cells import local_path
from daskmem.stages.outputs.export import fitted_values
from daskmem.stages.outputs.synthesis import residual_fwhm
from daskmem.stages.per_mode.estimates import map_errors
from daskmem.version import __version__


def describe(run: Run, sides: list[Context], notices: list[str]) -> dict[str, Any]:
    """The first side's entries stand at the top. Polarisation's are under that name."""
    described = list(map(_side, sides))
    return {
        "version": __version__,
        "settings": plain(run),
        "stokes": run.stokes,
        **described[0],
        "polarisation": described[-1] if sides[-1].job.spin else None,
        "fitted": fitted_values(sides),
        "notices": notices,
    }


def _fit(part: Context) -> dict[str, Any]:
    fit: dict[str, Any] = dict.fromkeys(("alpha", "chi2_per_mode", "chi2_expected"))
    if part.job.has_model:
        modes, *by_l = misfit(part)
        means = [float(np.average(values, weights=modes + 1e-30)) for values in by_l]
        fit = dict(zip(fit, [part["alpha"].summary["alpha"], *means], strict=True))
    return fit


def _side(context: Context) -> dict[str, Any]:
    job, fits = context.job, {part.part: _fit(part) for part in context.parts}
    return {
        "lmax": job.lmax,
        "nside": job.nside,
        "fwhm_arcmin": job.fwhm_arcmin,
        "residual_nside": job.residual_nside,
        "residual_fwhm_arcmin": residual_fwhm(job),
        "frame": job.frame,
        "dtype": job.map_dtype.name,
        "channels": [
            {
                "name": c.name,
                "unit": str(c.unit),
                "frequency_ghz": c.frequency_ghz,
                "nside": c.nside,
                "fwhm_arcmin": c.fwhm_arcmin,
                "top": c.top,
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
            for f in job.mapped_moments
        ],
        "sky_fraction": sky_fraction(context),
        "splits": [c.name for c in job.channels if c.maps.second],
        "filled": is_filled(context),
        "local": _local(context),
        **fits[context.parts[0].part],
        "parts": fits,
        "unconverged": sum(part["solution"].summary["unconverged"] for part in context.parts),
        "coupled": context["coupled"].summary if job.coupled_iterations else None,
    }


def _local(context: Context) -> dict[str, Any] | None:
    if not (bands := needlets(context)):
        return None
    job = context.job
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
                "trusted_fraction": context[local_path(context, "local_tapered", i)].summary["sky_fraction"],
                "mixing": context.mixing[:, i].tolist(),
            }
            for i in job.local
        },
    }
