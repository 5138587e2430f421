"""Spectra, errors and chi^2 by multipole."""

import numpy as np

from daskmem.io.store import Store
from daskmem.kernels.entropy import GAUSSIAN_ALPHA
from daskmem.kernels.estimates import filter_errors, unbiased_spectra
from daskmem.stages.cut import sky_fraction
from daskmem.stages.graph import Context, Product, digest, task, whole
from daskmem.stages.prior import mask_coupling
from daskmem.stages.rings import white_noise


def estimates(context: Context) -> list[Product]:
    """spectra: TT and sigma (l, field). errors: TT (l, field), and chi2 and chi2_expected (l)."""
    job, store, fraction = context.job, context.store, sky_fraction(context)
    by_field, by_l = whole(ell=job.lmax + 1, field=len(job.fields)), whole(ell=job.lmax + 1)
    # Averaged over m, w_lm is its scale / (4 pi). A cut lowers the weights and the data alike.
    assumed = (
        4 * np.pi / np.array(context.summary("weights")["scale"]) * (fraction if job.per_mode_weights else 1)
    )
    softness = GAUSSIAN_ALPHA / context.summary("alpha")["alpha"]
    unevenness = white_noise(context, "unevenness")
    return [
        Product(
            "spectra",
            digest(context.key("model")),
            {"TT": by_field, "sigma": by_field},
            lambda ready: task(_spectra, store, unevenness, fraction, after=ready),
        ),
        Product(
            "errors",
            digest(context.key("solution")),
            {"TT": by_field, "chi2": by_l, "chi2_expected": by_l},
            lambda ready: task(_errors, store, assumed, softness, fraction, after=ready),
        ),
    ]


def _model(store: Store, *names: str) -> list[np.ndarray]:
    return [store.array("model", name)[:] for name in names]


def _spectra(store: Store, unevenness: np.ndarray, fraction: float) -> None:
    spectra, noise, response, factor = _model(store, "spectra", "noise", "response", "factor")
    power, sigma = unbiased_spectra(
        spectra, noise, unevenness, response, factor, mask_coupling(store, fraction)
    )
    store.array("spectra", "TT")[:] = power
    store.array("spectra", "sigma")[:] = sigma


def _errors(store: Store, assumed: np.ndarray, softness: float, fraction: float) -> None:
    noise, transfer, response, factor = _model(store, "noise", "noise_transfer", "response", "factor")
    error, expected = filter_errors(noise, assumed * transfer, response, factor, softness)
    store.array("errors", "TT")[:] = error
    store.array("errors", "chi2")[:] = (
        np.sum(store.array("solution", "residual_power")[:] / noise, axis=1) / fraction
    )
    store.array("errors", "chi2_expected")[:] = expected


def map_errors(context: Context) -> np.ndarray:
    """The rms error (field) of the output maps."""
    ell = np.arange(context.job.lmax + 1)
    modes = (2 * ell + 1) / (4 * np.pi) * context.job.output_window**2
    return np.sqrt(modes @ context.store.array("errors", "TT")[:])
