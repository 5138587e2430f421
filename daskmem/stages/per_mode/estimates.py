"""Spectra, errors and chi^2 by multipole."""

from functools import partial

import numpy as np

from daskmem.engine.graph import Context, Product, digest, task, whole
from daskmem.io.store import Store
from daskmem.kernels.entropy import GAUSSIAN_ALPHA
from daskmem.kernels.estimates import LinearisedSolve, signal_spectra, unbiased_spectra
from daskmem.kernels.linear import prior_factor
from daskmem.kernels.prior_fit import Block, fit_prior
from daskmem.stages.inputs.cut import sky_fraction
from daskmem.stages.inputs.pixel_sums import ring_summaries
from daskmem.stages.per_mode.prior import cut_sky_fraction, mask_coupling


def estimates(context: Context) -> list[Product]:
    return [_spectra_product(context), _errors_product(context)]


def _spectra_product(context: Context) -> Product:
    """spectra: TT and sigma (l, field)."""
    job, fraction = context.job, cut_sky_fraction(context)
    ell, layout = np.arange(job.lmax + 1), whole(ell=job.lmax + 1, field=len(job.fields))
    is_white = np.array([(ell <= job.top(c.nside)) * (not c.smoothed) for c in job.channels]).T
    white, unevenness = (
        is_white * ring_summaries(context, "noise_power"),
        ring_summaries(context, "unevenness"),
    )
    refit = job.cut_sky_blocks if fraction else ()
    fitted = [index for block in refit or job.blocks for index in block.fields]
    estimate = partial(task, _spectra, context.store, white, unevenness, fraction, fitted, refit)
    key = digest(context.key("model"), refit)
    return Product("spectra", key, {"TT": layout, "sigma": layout}, lambda ready: estimate(after=ready))


def _model(store: Store, *names: str) -> list[np.ndarray]:
    return [store.array("model", name)[:] for name in names]


def _spectra(
    store: Store,
    white: np.ndarray,
    unevenness: np.ndarray,
    fraction: float | None,
    fitted: list[int],
    refit: tuple[Block, ...],
) -> None:
    spectra = store.array("cross_spectra", "TT")[:]
    noise, response, prior = _model(store, "noise", "response", "prior")
    if refit:
        prior[:, fitted] = prior[:, :, fitted] = 0
        prior += fit_prior(spectra, noise, response, prior_factor(prior), refit, fraction or 1)
    if coupling := mask_coupling(store, fraction):
        spectra = signal_spectra(spectra, white, coupling)
    power, sigma = unbiased_spectra(
        spectra, noise, unevenness, response, prior_factor(prior), fitted, coupling
    )
    store.array("spectra", "TT")[:] = power
    store.array("spectra", "sigma")[:] = sigma


def _errors_product(context: Context) -> Product:
    """errors: TT (l, field), and chi2 and chi2_expected (l)."""
    job, fraction, by_l = context.job, sky_fraction(context), whole(ell=context.job.lmax + 1)
    # Averaged over m, w_lm is its scale / (4 pi). A cut lowers the weights and the data alike.
    assumed = (
        4 * np.pi / np.array(context.summary("weights")["scale"]) * (fraction if job.per_mode_weights else 1)
    )
    softness = GAUSSIAN_ALPHA / context.summary("alpha")["alpha"]
    estimate = partial(task, _errors, context.store, assumed, softness, fraction)
    layouts = {"TT": whole(ell=job.lmax + 1, field=len(job.fields)), "chi2": by_l, "chi2_expected": by_l}
    return Product("errors", digest(context.key("solution")), layouts, lambda ready: estimate(after=ready))


def _errors(store: Store, assumed: np.ndarray, softness: float, fraction: float) -> None:
    noise, transfer, response, factor = _model(store, "noise", "noise_transfer", "response", "factor")
    solve = LinearisedSolve(noise, assumed * transfer, response, factor, softness)
    if fraction == 1:
        chi2 = np.sum(store.array("solution", "residual_power")[:] / noise, axis=1)
    else:  # the residuals ring at the cut's edge whatever the model; the tapered maps do not
        chi2 = solve.chi2(store.array("cross_spectra", "TT")[:])
    for name, values in {
        "TT": solve.error_power(),
        "chi2": chi2,
        "chi2_expected": solve.expected_chi2(),
    }.items():
        store.array("errors", name)[:] = values


def map_errors(context: Context) -> np.ndarray:
    """The rms error (field) of the output maps."""
    ell = np.arange(context.job.lmax + 1)
    modes = (2 * ell + 1) / (4 * np.pi) * context.job.output_window**2
    return np.sqrt(modes @ context.store.array("errors", "TT")[:])
