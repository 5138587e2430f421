"""Spectra, errors and chi^2 by multipole."""

from typing import Any

import numpy as np

from daskmem.engine.products import Product, Sealed
from daskmem.engine.recipes import in_one_task
from daskmem.io.arrays import StoredArray
from daskmem.io.layout import whole
from daskmem.kernels.entropy import GAUSSIAN_ALPHA
from daskmem.kernels.estimates import LinearisedSolve, signal_spectra, unbiased_spectra
from daskmem.kernels.linear import prior_factor
from daskmem.kernels.prior_fit import Block, fit_prior
from daskmem.stages.context import Context
from daskmem.stages.inputs.cut import sky_fraction
from daskmem.stages.inputs.pixel_sums import ring_summaries
from daskmem.stages.per_mode.prior import mask_coupling
from daskmem.stages.per_mode.weights import stored_weights


def estimates(context: Context) -> list[Product]:
    return [_spectra_product(context), _errors_product(context)]


def _spectra_product(context: Context) -> Product:
    """spectra: TT and sigma (l, field)."""
    job, ell = context.job, np.arange(context.job.lmax + 1)
    is_white = np.array([(ell <= job.top(c.nside)) * (not c.smoothed) for c in job.channels]).T
    white, unevenness = (
        is_white * ring_summaries(context, "noise_power"),
        ring_summaries(context, "unevenness"),
    )
    refit = job.cut_sky_blocks if sky_fraction(context) < 1 else ()
    fitted = [index for block in refit or job.blocks for index in block.fields]
    layouts = dict.fromkeys(("TT", "sigma"), whole(ell=job.lmax + 1, field=len(job.fields)))
    inputs = context["cross_spectra"], context["model"], white, unevenness, fitted, refit
    return Product("spectra", in_one_task, layouts, _spectra, *inputs)


def _spectra(
    cross_spectra: Sealed,
    model: Sealed,
    white: np.ndarray,
    unevenness: np.ndarray,
    fitted: list[int],
    refit: tuple[Block, ...],
) -> dict[str, Any]:
    spectra = cross_spectra["TT"][:]
    noise, response, prior = (model[name][:] for name in ("noise", "response", "prior"))
    if coupling := mask_coupling(cross_spectra):
        if refit:
            prior[:, fitted] = prior[:, :, fitted] = 0
            prior += fit_prior(spectra, noise, response, prior_factor(prior), refit, coupling.sky_fraction)
        spectra = signal_spectra(spectra, white, coupling)
    power, sigma = unbiased_spectra(
        spectra, noise, unevenness, response, prior_factor(prior), fitted, coupling
    )
    return {"TT": power, "sigma": sigma}


def _errors_product(context: Context) -> Product:
    """errors: TT (l, field), and chi2 and chi2_expected (l)."""
    job, fraction, by_l = context.job, sky_fraction(context), whole(ell=context.job.lmax + 1)
    # Averaged over m, w_lm is its scale / (4 pi). A cut lowers the weights and the data alike.
    assumed = 4 * np.pi / np.array(stored_weights(context).scale) * (fraction if job.per_mode_weights else 1)
    softness = GAUSSIAN_ALPHA / context["alpha"].summary["alpha"]
    layouts = {"TT": whole(ell=job.lmax + 1, field=len(job.fields)), "chi2": by_l, "chi2_expected": by_l}
    # On a cut sky the residuals ring at the edge whatever the model; the tapered maps do not.
    misfit = context["solution"]["residual_power"] if fraction == 1 else context["cross_spectra"]["TT"]
    return Product("errors", in_one_task, layouts, _errors, context["model"], misfit, assumed, softness)


def _errors(model: Sealed, misfit: StoredArray, assumed: np.ndarray, softness: float) -> dict[str, Any]:
    """`misfit` is the residuals' power (l, channel), or the data's cross-spectra (l, channel, channel)."""
    noise, transfer, response, factor = (
        model[n][:] for n in ("noise", "noise_transfer", "response", "factor")
    )
    solve = LinearisedSolve(noise, assumed * transfer, response, factor, softness)
    chi2 = np.sum(misfit[:] / noise, axis=1) if len(misfit.shape) == 2 else solve.chi2(misfit[:])
    return {"TT": solve.error_power(), "chi2": chi2, "chi2_expected": solve.expected_chi2()}


def map_errors(context: Context) -> np.ndarray:
    """The rms error (field) of the output maps."""
    ell = np.arange(context.job.lmax + 1)
    modes = (2 * ell + 1) / (4 * np.pi) * context.job.output_window**2
    return np.sqrt(modes @ context["errors"]["TT"][:])
