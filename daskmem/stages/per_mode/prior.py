"""The model by multipole: response, noise and prior; then alpha."""

import numpy as np

from daskmem.engine.products import Product, Sealed, Summary
from daskmem.engine.recipes import in_one_task
from daskmem.io.store.layout import whole
from daskmem.kernels.linear import prior_factor
from daskmem.kernels.per_mode.entropy import GAUSSIAN_ALPHA
from daskmem.kernels.per_mode.evidence import evidence_alpha, sample_of_modes
from daskmem.kernels.per_mode.prior_fit import Block, fit_prior
from daskmem.kernels.spectra.coupling import MaskCoupling
from daskmem.kernels.sphere.modes import multipole_of
from daskmem.stages.channels.ring_sums import noise_power, noise_transfer, white_noise
from daskmem.stages.context import Context
from daskmem.stages.footprint.cut import sky_fraction
from daskmem.stages.local.calibration import gain_errors
from daskmem.stages.per_mode.weights import StoredWeights, even_weights, stored_weights
from daskmem.stages.spectra.cross_spectra import mask_coupling


def model(context: Context) -> list[Product]:
    """model: the matrices by l that the solve and the estimates share. See docs/store.md."""
    job = context.job
    given = {
        "response": context.response,
        "noise": noise_power(context),
        "noise_transfer": noise_transfer(context),
    }
    ell, channels, fields = given["response"].shape
    layouts = {
        "response": whole(ell=ell, channel=channels, field=fields),
        "gain": whole(ell=ell, channel=channels, hidden=fields),
        "noise": whole(ell=ell, channel=channels),
        "noise_transfer": whole(ell=ell, channel=channels),
        "prior": whole(ell=ell, field=fields, other_field=fields),
        "factor": whole(ell=ell, field=fields, hidden=fields),
    }
    doubt = np.linalg.norm(gain_errors(context), axis=1)
    inputs = (
        context["cross_spectra"],
        given,
        white_noise(context),
        context.given_prior,
        context.shaped(job.blocks),
        doubt,
    )
    return [Product("model", in_one_task, layouts, _fit_prior, *inputs)]


def _fit_prior(
    cross_spectra: Sealed,
    given: dict[str, np.ndarray],
    white: np.ndarray,
    given_prior: np.ndarray,
    blocks: tuple[Block, ...],
    gain_doubt: np.ndarray,
) -> dict[str, np.ndarray]:
    # The spectra are not decoupled from the cut: that can make them negative, which no likelihood survives.
    spectra, response, coupling = cross_spectra["TT"][:], given["response"], mask_coupling(cross_spectra)
    fraction, seen = (
        (coupling.sky_fraction, coupling.couple_noise(given["noise"], white))
        if coupling
        else (1, given["noise"])
    )
    # A model cancels bright foregrounds by large weights, which a gain error upsets. So that counts as noise.
    inflation = 1 + gain_doubt**2 * np.einsum("lcc->lc", spectra) / given["noise"]
    given = given | {"noise_transfer": given["noise_transfer"] * inflation}
    fitted = fit_prior(spectra, seen * inflation, response, prior_factor(given_prior), blocks, fraction)
    factor = prior_factor(
        given_prior
        + (_with_leaked_offsets(fitted, coupling) if coupling and coupling.pair == "TT" else fitted)
    )
    return given | {"prior": given_prior + fitted, "factor": factor, "gain": response @ factor}


def _with_leaked_offsets(prior: np.ndarray, coupling: MaskCoupling) -> np.ndarray:
    """The CMB has no monopole or dipole, but the part of it outside a cut has: leave room for them."""
    power = np.einsum("lii->li", prior)
    leaked = np.where(power[:2] == 0, np.maximum(coupling.couple(power)[:2], 0), 0)
    return np.concatenate([prior[:2] + leaked[:, :, None] * np.eye(power.shape[1]), prior[2:]])


def regularisation(context: Context) -> list[Product]:
    """alpha: no arrays; its summary holds the value."""
    job = context.job
    if job.alpha is not None or job.method != "mem":
        return [Product("alpha", in_one_task, {}, dict, {"alpha": job.alpha or GAUSSIAN_ALPHA})]
    # The sample stands for a full sky, or alpha would grow as 1 / f_sky.
    weights = even_weights(context) if sky_fraction(context) < 1 else stored_weights(context, "sample")
    return [
        Product(
            "alpha",
            in_one_task,
            {},
            _choose_alpha,
            job.lmax,
            context["cross_spectra"],
            context["model"],
            weights,
        )
    ]


def _choose_alpha(lmax: int, cross_spectra: Sealed, model: Sealed, weights: StoredWeights) -> Summary:
    sample = sample_of_modes(lmax)
    ell = np.array([multipole_of(lmax, index) for index in sample.tolist()])
    sample_weights = weights.span((0, len(sample))) / model["noise_transfer"][:][ell].T
    data = cross_spectra["sample"][:]
    return {"alpha": evidence_alpha(data, sample_weights, ell, sample <= lmax, model["gain"][:])}
