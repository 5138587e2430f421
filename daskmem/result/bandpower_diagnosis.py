"""What can make a run's bandpowers, or its r, wrong."""

import numpy as np

from daskmem.base.errors import Findings
from daskmem.engine import Summary
from daskmem.stages.analysis.leakage import leakage
from daskmem.stages.bandpowers.measuring import bandpowers
from daskmem.stages.stage import Fitting
from daskmem.stages.tensors.posterior import tensor_posterior

_LEAK = 0.5  # of the least error that BB can have in an octave
_BELOW_ZERO = 4  # sigmas
LEAST_PTE = 0.003  # the goodness of fit below which a run warns
_SMALL_SKY, _NARROWEST = (
    0.6,
    1.5,
)  # the least width of a band, times the root of a share of the sky below that


def diagnose_bandpowers(context: Fitting, findings: Findings) -> None:
    if context.has(bandpowers):
        _notice_narrow_bands(bandpowers(context).summary, findings)
    if context.has(leakage):
        _notice_leak(context, findings)
    if context.has(tensor_posterior):
        summary = tensor_posterior(context).summary
        if (r := summary["fitted"]["r"])["value"] < -_BELOW_ZERO * r["sigma"]:
            findings.notice(
                f"tensors: r is {-r['value'] / r['sigma']:.1f} sigma below zero, so its upper limit means "
                "nothing. The stated noise or the lensing is too high, or foregrounds were over-subtracted"
            )
        if r["pte"] < LEAST_PTE:
            chi2, degrees = summary["misfits"][summary["worst"]]
            what = (
                "the CMB's BB is not lensing plus tensors"
                if summary["worst"] == "shape"
                else "the model does not fit the channels' B"
            )
            findings.notice(
                f"tensors: {what}: chi^2 is {chi2:.0f} for {degrees} degrees of freedom, so r cannot be "
                "trusted. The foregrounds are beyond the model, or the noise is not as stated; "
                "try a smaller [spectra] mask, a higher lmin, or splits. With coarse pixels, lower its lmax"
            )


def _notice_narrow_bands(summary: Summary, findings: Findings) -> None:
    fraction, width = summary["sky_fraction"], min(np.diff(summary["edges"]))
    if fraction < _SMALL_SKY and width < (least := _NARROWEST / np.sqrt(fraction)):
        findings.notice(
            f"spectra: on {fraction:.1%} of the sky, bands of {width} multipoles cannot be told apart, "
            f"and their errors may be far too small; give `bins` at least {np.ceil(least):.0f} wide"
        )


def _notice_leak(context: Fitting, findings: Findings) -> None:
    asked, tensors = context.job.spectra, context.job.tensors
    lowest = min(asked.bins[0] if asked and asked.bins else 2, tensors.lmin if tensors else context.job.lmax)
    octaves = [own for own in leakage(context).summary["octaves"] if own[1] > lowest and own[2] > _LEAK]
    if octaves:
        start, stop, size = max(octaves, key=lambda own: own[2])
        findings.notice(
            "spectra: the analysis mask is too sharp for this lmax, or has holes too small for it, so E "
            f"leaks into B. At l = {start} to {stop - 1} that is {size:.2g} times BB's least error, and "
            "passes for tensors. Give a `mask` of zeros and ones, which daskmem apodises itself, "
            "or raise lmax"
        )
