"""What a finished run has to warn of."""

from contextlib import nullcontext
from itertools import pairwise

import numpy as np

from daskmem.base.errors import Findings
from daskmem.engine.products import Summary
from daskmem.kernels.per_mode.blind import Gap
from daskmem.result.bandpower_diagnosis import diagnose_bandpowers
from daskmem.result.channel_diagnosis import diagnose_channels
from daskmem.result.prior_diagnosis import diagnose_priors
from daskmem.result.spectrum_diagnosis import diagnose_spectra
from daskmem.sky.fields import Field
from daskmem.stages.channels.alm import cross_spectra
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.channels.ring_sums import ring_summaries
from daskmem.stages.checks.blind import blind_check
from daskmem.stages.estimates.errors import field_errors
from daskmem.stages.estimates.local_spectra import local_tapered
from daskmem.stages.footprint.cut import footprint
from daskmem.stages.job import Job
from daskmem.stages.local.calibration import gains
from daskmem.stages.local.offsets import local_offsets
from daskmem.stages.local.weighting import noise_price
from daskmem.stages.needlets import needlets
from daskmem.stages.noise.splits import channel_noise, mismatch_text, split_noise
from daskmem.stages.per_mode.fit import spectral_fit
from daskmem.stages.per_mode.prior import model
from daskmem.stages.per_mode.separator import PerModeSeparator
from daskmem.stages.per_mode.weights import weighted_fraction
from daskmem.stages.stage import Fitting

_LEAST_TAPER = 0.005  # its mean square over the seen sky
_LEAST_TRUSTED = 0.1
_MODES_A_CHANNEL, _FEW_FREQUENCIES = 50, 3
# A misfit at l < 2 counts from this ratio on, if it is worth so many uK: on a full sky, on a cut one.
_OFFSET_FACTOR, _OFFSET_SIZES = 100, (0.1, 2.0)
_OFFSETS = ("monopoles (zero levels)", "dipoles")
_CURES = ('subtract = "monopole"', 'subtract = "dipole"')
_CHI2_FACTOR, _CHI2_SIGMAS = 1.5, 6  # a misfit is both this far from what is expected, and this significant
_MOST, _AS_MUCH = 0.7, 0.95  # of a misfit, and of what the worst channel explains of it

_SOLUTION = PerModeSeparator.on(DATA).stage


def diagnose(finished: Fitting, findings: Findings) -> None:
    for spin in finished.spins:
        with findings.about_spin(spin.job.spin):
            _diagnose_spin(spin, findings)
    diagnose_spectra(finished, findings)
    diagnose_bandpowers(finished.spins[-1], findings)


def _diagnose_spin(context: Fitting, findings: Findings) -> None:
    job = context.job
    if context.has(split_noise):
        _notice_wrong_noise(job, split_noise(context).summary, findings)
    diagnose_channels(context, findings)
    if (
        job.spin
        and ring_summaries(context, "taper_square").min() < _LEAST_TAPER * footprint(context).fraction
    ):
        findings.notice(
            "the seen sky is too narrow, or has too many holes, to tell E from B at this lmax, so the "
            "spectra cannot be trusted; raise lmax, or mask less"
        )
    for part in context.parts:
        with findings.about(part.part) if job.spin else nullcontext():
            _diagnose_part(part, findings)
    if context.has(spectral_fit):
        _notice_fit(spectral_fit(context).summary, findings)
    diagnose_priors(context, findings)
    if job.local:
        _notice_local_limits(context, findings)
        _notice_prices(context, findings)
        _notice_local_offsets(context.parts[0], findings)


def _diagnose_part(context: Fitting, findings: Findings) -> None:
    if context.job.has_model:
        _notice_misfit(context, findings)
        _notice_cmb_offsets(context, findings)
    if context.has(blind_check):
        _notice_gap([Gap(**gap) for gap in blind_check(context).summary["gaps"]], context.job, findings)
    if unconverged := _SOLUTION(context).summary["unconverged"]:
        findings.notice(
            f"{unconverged} modes did not converge; is some channel's stated noise far too small?"
        )


def misfit(context: Fitting) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By l: the modes that count, chi^2 a mode, and what a right model would give."""
    modes = (2 * np.arange(context.job.lmax + 1) + 1) * cross_spectra(DATA)(context).clear_of_edges()
    modes[:2] *= context.job.subtract == "none" and not context.job.spin
    return modes, field_errors(context)["chi2"][:], field_errors(context)["chi2_expected"][:]


def _notice_misfit(context: Fitting, findings: Findings) -> None:
    """Look at each octave of l, because the many modes at high l would hide a wrong model at low l."""
    (modes, chi2, expected), fraction, misfits = misfit(context), footprint(context).fraction, []
    for start, stop in pairwise([2, *(2**k for k in range(2, 20) if 1.5 * 2**k < len(modes)), len(modes)]):
        found, wanted = (fraction * modes[start:stop] @ values[start:stop] + 1 for values in (chi2, expected))
        factor, sigmas = max(found / wanted, wanted / found), abs(found - wanted) / np.sqrt(2 * wanted)
        is_explained = found < wanted and np.any(gains(context) != 1)  # their errors count as noise
        if factor > _CHI2_FACTOR and sigmas > _CHI2_SIGMAS and not is_explained:
            misfits.append((factor, found / wanted, start, stop))
    sentences = []
    if misfits:
        _, ratio, start, stop = max(misfits)
        cause = "the model misses something, or the noise is under" if ratio > 1 else "the noise is over"
        cause = (
            f"the fitted gains are not exact, {cause}" if np.any(gains(context) != 1) and ratio > 1 else cause
        )
        sentences.append(
            f"chi^2 is {ratio:.3g} times what is expected at l = {start} to {stop - 1}: {cause}stated. "
            + (_blamed(context, modes, slice(start, stop)) if ratio > 1 else "")
            + "See the residual maps"
        )
    if offsets := _misfit_offsets(
        context, chi2, expected, max(_OFFSET_FACTOR, 3 * max(misfits)[0] if misfits else 0)
    ):
        ell = offsets[-1]
        sentences.append(
            f"chi^2 is {chi2[ell] / max(expected[ell], 1):.3g} times what is expected at l = {ell}: "
            "the maps' "
            f"{' and '.join(_OFFSETS[i] for i in offsets)} are not those of the model's sky, and spoil the "
            f"fields' own, and more beside a cut. Take them out, or set {_CURES[ell]}"
        )
    if sentences:
        findings.notice(". And ".join(sentences))


def _blamed(context: Fitting, modes: np.ndarray, octave: slice) -> str:
    """A sentence on the channels without which most of the misfit would go, unless they are many."""
    *drops, whole = modes[octave] @ field_errors(context)["blame"][octave]
    least = max(_MOST * whole, _AS_MUCH * max(drops))
    names = [repr(name) for name, drop in zip(context.job.channel_names, drops, strict=True) if drop > least]
    if whole <= 0 or not 0 < len(names) <= len(drops) / 2:
        return ""
    return f"Most of that would go without channel {' or '.join(names)}. "


def _misfit_offsets(context: Fitting, chi2: np.ndarray, expected: np.ndarray, factor: float) -> list[int]:
    """Which of l = 0 and 1 are off by that factor, and by enough to matter."""
    job, least = context.job, _OFFSET_SIZES[context.job.is_cut]
    best = np.sum(job.cmb_mixing**2 / channel_noise(context).power[:2], axis=1)
    return [
        ell
        for ell in _unsubtracted(job)
        if chi2[ell] > factor * max(expected[ell], 1)
        and (2 * ell + 1) * chi2[ell] > 4 * np.pi * least**2 * best[ell]
    ]


def _unsubtracted(job: Job) -> range:
    return range(job.spin or ["none", "monopole", "dipole"].index(job.subtract), 2)


def _notice_cmb_offsets(context: Fitting, findings: Findings) -> None:
    """On a cut sky the CMB may have a monopole and a dipole, so those with its spectrum are no misfit."""
    job, cut = context.job, 1 - footprint(context).fraction
    for field in (i for i, f in enumerate(job.fields) if f.kind == "cmb" and i not in job.local and cut):
        alm, ell = (
            _SOLUTION(context)["T"].span((0, job.lmax + 2), field),
            np.arange(2, min(job.lmax, 30) + 1),
        )
        found = np.sqrt(np.array([abs(alm[0]) ** 2, abs(alm[1]) ** 2 + 2 * abs(alm[-1]) ** 2]) / (4 * np.pi))
        plateau = np.median(model(context)["prior"][:][ell, field, field] * ell * (ell + 1) / (2 * np.pi))
        room = 5 * np.sqrt(plateau * cut * weighted_fraction(context))
        for low in (
            i
            for i in _unsubtracted(job)
            if found[i] > room and not job.given_prior[context.part_index, i, field, field]
        ):
            findings.notice(_offset_message(job.fields[field], low, found[low]))


def _notice_local_offsets(context: Fitting, findings: Findings) -> None:
    """They are left out of the field, but a cut spreads them, as the sum over pixels does a large dipole."""
    limits = (1.0, 0.3) if context.job.is_cut else (np.inf, 5.0)  # of the field's own rms at low l
    for field in context.job.local:
        summary = local_offsets(context, context.job.fields[field].name).summary
        for ell in _unsubtracted(context.job):
            size = max(summary["found"][ell], summary["doubt"][ell])
            if not summary["kept"][ell] and size > limits[ell] * summary["own"]:
                findings.notice(_offset_message(context.job.fields[field], ell, size))


def _offset_message(field: Field, ell: int, rms: float) -> str:
    return (
        f"the maps hold {_OFFSETS[ell]} worth about {rms * np.sqrt(2 * ell + 1):.3g} {field.unit} in "
        f"{field.name}, more than it can have; take them out, or set {_CURES[ell]}"
    )


def _notice_wrong_noise(job: Job, summary: Summary, findings: Findings) -> None:
    for channel, mismatch in zip(job.channels, summary["mismatches"], strict=True):
        if mismatch:
            findings.notice(
                f"channel {channel.name!r}: {mismatch_text(*mismatch)}, so theirs is used. "
                "Noise keys describe the splits' mean, not each one"
            )


def _notice_fit(summary: Summary, findings: Findings) -> None:
    for name, entry in summary["values"].items():
        if not entry["measured"]:
            why = ": its fit ran far off, so the model lacks something, or the start is poor" * (
                name in summary["ran_off"]
            )
            findings.notice(f"these channels cannot measure {name}, so it stays at {entry['value']:g}{why}")
    if not summary["converged"]:
        findings.notice(
            "the fit of the spectral parameters did not converge; fit fewer, or start them nearer"
        )


def _notice_gap(gaps: list[Gap], job: Job, findings: Findings) -> None:
    if beyond := [gap for gap in gaps if gap.found > gap.limit]:
        found, expected = np.sqrt(np.sum([(gap.found, gap.expected) for gap in beyond], axis=0))
        cmb = [field.kind for field in job.fields].index("cmb")
        refused = {
            "coupled_iterations": job.coupled_iterations,
            "its prior": job.given_prior[..., cmb, cmb].any(),
        }
        without = " and ".join(name for name, is_set in refused.items() if is_set)
        findings.notice(
            f"the model's CMB differs from a blind one by {found:.3g} uK rms at l = {beyond[0].start} to "
            f"{beyond[-1].stop - 1}, where their errors allow {expected:.3g} uK: the model does not fit "
            "these maps, and the CMB's stated error is too small. Set local = true on the CMB, which needs "
            f"no model{f', and leave out {without}' * bool(without)}"
        )


def _notice_prices(context: Fitting, findings: Findings) -> None:
    for name, laws in context.job.deprojected.items():
        findings.notice(
            f"deprojecting {', '.join(laws.names)} from {name} makes its noise "
            f"{noise_price(context, name):.3g} times as large, in rms"
        )


def _notice_local_limits(context: Fitting, findings: Findings) -> None:
    job, bands = context.job, needlets(context)
    modes = footprint(context).fraction * sum(band.modes for band in bands)
    if modes < _MODES_A_CHANNEL * len(job.channels):
        findings.notice(
            f"only about {modes:.0f} modes are seen, too few to learn the weights of {len(job.channels)} "
            "channels: the local fields come out low by several percent or more. "
            "Raise lmax, or give a model"
        )
    for name in job.local_names:
        trusted = local_tapered(context, name).summary["sky_fraction"] / footprint(context).fraction
        if trusted < _LEAST_TRUSTED:
            findings.notice(
                f"{name} is trusted on only {trusted:.1%} of the seen sky, so its spectra mean little: the "
                "cleaned map is far brighter in some places than in others"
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
