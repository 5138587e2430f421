"""What a finished run has to warn of."""

from itertools import pairwise

import numpy as np

from daskmem.errors import Findings
from daskmem.kernels.blind import Gap
from daskmem.stages.context import Context
from daskmem.stages.inputs.cut import sky_fraction
from daskmem.stages.local.bands import needlets
from daskmem.stages.local.calibration import has_gain_errors
from daskmem.stages.local.cleaning import local_path

_MODES_A_CHANNEL, _FEW_FREQUENCIES = 50, 3
_LARGE_DIPOLE = 100  # uK
_CHI2_FACTOR, _CHI2_SIGMAS = 1.5, 6  # a misfit is both this far from what is expected, and this significant


def diagnose(context: Context, findings: Findings) -> None:
    if context.job.has_model:
        _notice_misfit(context, findings)
    if guard := context.get("guard"):
        _notice_gap([Gap(**gap) for gap in guard.summary["gaps"]], findings)
    if unconverged := context["solution"].summary["unconverged"]:
        findings.notice(
            f"{unconverged} modes did not converge; is some channel's stated noise far too small?"
        )
    if context.job.local:
        _notice_local_limits(context, findings)


def misfit(context: Context) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By l: the modes that count, chi^2 a mode, and what a right model would give."""
    modes = 2 * np.arange(context.job.lmax + 1) + 1
    modes[:2] *= context.job.subtract == "none"
    return modes, context["errors"]["chi2"][:], context["errors"]["chi2_expected"][:]


def _notice_misfit(context: Context, findings: Findings) -> None:
    """Look at each octave of l, because the many modes at high l would hide a wrong model at low l."""
    (modes, chi2, expected), fraction, misfits = misfit(context), sky_fraction(context), []
    for start, stop in pairwise([2, *(2**k for k in range(2, 20) if 1.5 * 2**k < len(modes)), len(modes)]):
        found, wanted = (fraction * modes[start:stop] @ values[start:stop] + 1 for values in (chi2, expected))
        factor, sigmas = max(found / wanted, wanted / found), abs(found - wanted) / np.sqrt(2 * wanted)
        if factor > _CHI2_FACTOR and sigmas > _CHI2_SIGMAS:
            misfits.append((factor, found / wanted, start, stop))
    if misfits:
        _, ratio, start, stop = max(misfits)
        cause = "the model misses something, or the noise is under" if ratio > 1 else "the noise is over"
        cause = (
            f"the fitted gains are not exact, {cause}" if has_gain_errors(context) and ratio > 1 else cause
        )
        findings.notice(
            f"chi^2 is {ratio:.3g} times what is expected at l = {start} to {stop - 1}: {cause}stated. "
            "See the residual maps"
        )


def _notice_gap(gaps: list[Gap], findings: Findings) -> None:
    if beyond := [gap for gap in gaps if gap.found > gap.limit]:
        found, expected = np.sqrt(np.sum([(gap.found, gap.expected) for gap in beyond], axis=0))
        findings.notice(
            f"the model's CMB differs from a blind one by {found:.3g} uK rms at l = {beyond[0].start} to "
            f"{beyond[-1].stop - 1}, where their errors allow {expected:.3g} uK: the model does not fit "
            "these maps, and the CMB's stated error is too small. Set local = true on the CMB, which needs "
            "no model"
        )


def _notice_local_limits(context: Context, findings: Findings) -> None:
    job, bands = context.job, needlets(context)
    modes = sky_fraction(context) * sum(band.modes for band in bands)
    if modes < _MODES_A_CHANNEL * len(job.channels):
        findings.notice(
            f"only about {modes:.0f} modes are seen, too few to learn the weights of {len(job.channels)} "
            "channels: the local fields come out low by several percent or more. "
            "Raise lmax, or give a model"
        )
    if len({channel.frequency_ghz for channel in job.channels}) <= _FEW_FREQUENCIES:
        findings.notice(
            "so few frequencies cannot show every foreground, and the local errors count only those that "
            "they show: take them as lower limits"
        )
    if alone := [band for band in bands if len(band.channels) == 1]:
        findings.notice(
            f"only channel {job.channels[alone[0].channels[0]].name!r} reaches l = {alone[-1].top}, so above "
            f"l = {np.flatnonzero(alone[0].window)[0]} its foregrounds stay in the local fields and are "
            "in no stated error; lower lmax"
        )
    for index in (i for i in job.local if job.fields[i].kind == "cmb" and sky_fraction(context) < 1):
        if (dipole := context[local_path(context, "local_alm", index)].summary["dipole"]) > _LARGE_DIPOLE:
            findings.notice(
                f"the maps hold a dipole of about {dipole:.0f} uK, of which the cut leaks some to higher l; "
                'take it out of them, or set subtract = "dipole"'
            )
