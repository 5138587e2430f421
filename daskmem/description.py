"""The record of a finished run, which the store keeps as its `run` attribute. See docs/store.md."""

from itertools import pairwise
from typing import Any

import numpy as np

from daskmem.errors import Findings
from daskmem.run.model import Run
from daskmem.run.reading import plain
from daskmem.stages.context import Context
from daskmem.stages.inputs.cut import sky_fraction
from daskmem.stages.outputs.synthesis import residual_fwhm
from daskmem.stages.per_mode.estimates import map_errors
from daskmem.version import __version__

_CHI2_FACTOR, _CHI2_SIGMAS = 1.5, 6  # a misfit is both this far from what is expected, and this significant


def describe(run: Run, context: Context, findings: Findings) -> dict[str, Any]:
    job = context.job
    chi2, expected = (context["errors"][name][:] for name in ("chi2", "chi2_expected"))
    modes = 2 * np.arange(job.lmax + 1) + 1
    modes[:2] *= job.subtract == "none"
    _notice_misfit(chi2, expected, modes, sky_fraction(context), findings)
    if unconverged := context["solution"].summary["unconverged"]:
        findings.notice(
            f"{unconverged} modes did not converge; is some channel's stated noise far too small?"
        )
    return {
        "version": __version__,
        "settings": plain(run),
        "lmax": job.lmax,
        "nside": job.nside,
        "fwhm_arcmin": job.fwhm_arcmin,
        "residual_nside": job.residual_nside,
        "residual_fwhm_arcmin": residual_fwhm(job),
        "frame": job.frame,
        "channels": [
            {
                "name": c.name,
                "unit": c.unit,
                "frequency_ghz": c.frequency_ghz,
                "nside": c.nside,
                "fwhm_arcmin": c.fwhm_arcmin,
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
            }
            for f, e in zip(job.fields, map_errors(context).tolist(), strict=True)
        ],
        "parameters": [
            {"name": f.parameter_name, "unit": f.law.parameters[f.parameter].unit}
            for f in job.fields
            if f.order == 1
        ],
        "sky_fraction": sky_fraction(context),
        "alpha": context["alpha"].summary["alpha"],
        "chi2_per_mode": float(np.average(chi2, weights=modes)),
        "chi2_expected": float(np.average(expected, weights=modes)),
        "unconverged": unconverged,
        "coupled": context["coupled"].summary if job.coupled_iterations else None,
        "notices": findings.notices,
    }


def _notice_misfit(
    chi2: np.ndarray, expected: np.ndarray, modes: np.ndarray, fraction: float, findings: Findings
) -> None:
    """Look at each octave of l, because the many modes at high l would hide a wrong model at low l."""
    misfits = []
    for start, stop in pairwise([2, *(2**k for k in range(2, 20) if 1.5 * 2**k < len(modes)), len(modes)]):
        found, wanted = (fraction * modes[start:stop] @ values[start:stop] + 1 for values in (chi2, expected))
        factor, sigmas = max(found / wanted, wanted / found), abs(found - wanted) / np.sqrt(2 * wanted)
        if factor > _CHI2_FACTOR and sigmas > _CHI2_SIGMAS:
            misfits.append((factor, found / wanted, start, stop))
    if misfits:
        _, ratio, start, stop = max(misfits)
        cause = "the model misses something, or the noise is under" if ratio > 1 else "the noise is over"
        findings.notice(
            f"chi^2 is {ratio:.3g} times what is expected at l = {start} to {stop - 1}: {cause}stated. "
            "See the residual maps"
        )
