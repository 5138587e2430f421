"""The model by multipole: response, noise and prior; then alpha."""

from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.graph import Context, Product, Summary, digest, task, whole
from daskmem.io.store import Store
from daskmem.kernels.entropy import GAUSSIAN_ALPHA
from daskmem.kernels.evidence import evidence_alpha, sample_of_modes
from daskmem.kernels.linear import prior_factor
from daskmem.kernels.mask_coupling import MaskCoupling
from daskmem.kernels.modes import multipole_of
from daskmem.kernels.prior_fit import Block, fit_prior
from daskmem.stages.inputs.cut import sky_fraction
from daskmem.stages.inputs.pixel_sums import ring_summaries
from daskmem.stages.per_mode.weights import StoredWeights, even_weights, stored_weights


def cut_sky_fraction(context: Context) -> float | None:
    """The share of the modes that spectra have in effect; None on a full sky."""
    return context.summary("cross_spectra")["effective_sky_fraction"] if sky_fraction(context) < 1 else None


def mask_coupling(store: Store, fraction: float | None) -> MaskCoupling | None:
    return MaskCoupling(store.array("cross_spectra", "taper")[:], fraction) if fraction else None


def model(context: Context) -> list[Product]:
    """model: the matrices by l that the solve and the estimates share. See docs/store.md."""
    job = context.job
    ell, channels, fields = job.lmax + 1, len(job.channels), len(job.fields)
    noise = ring_summaries(context, "noise_power") * job.noise_transfer
    given = {"response": job.response, "noise": noise, "noise_transfer": job.noise_transfer}
    layouts = {
        "response": whole(ell=ell, channel=channels, field=fields),
        "gain": whole(ell=ell, channel=channels, hidden=fields),
        "noise": whole(ell=ell, channel=channels),
        "noise_transfer": whole(ell=ell, channel=channels),
        "prior": whole(ell=ell, field=fields, other_field=fields),
        "factor": whole(ell=ell, field=fields, hidden=fields),
    }
    fit = partial(
        task, _fit_prior, context.store, given, job.given_prior, job.blocks, cut_sky_fraction(context)
    )
    key = digest(context.key("cross_spectra"), job.given_prior, job.blocks, *given.values())
    return [Product("model", key, layouts, lambda ready: fit(after=ready))]


def _fit_prior(
    store: Store,
    given: dict[str, np.ndarray],
    given_prior: np.ndarray,
    blocks: tuple[Block, ...],
    fraction: float | None,
) -> None:
    # The spectra are not decoupled from the cut: that can make them negative, which no likelihood survives.
    spectra, response = store.array("cross_spectra", "TT")[:], given["response"]
    fitted = fit_prior(spectra, given["noise"], response, prior_factor(given_prior), blocks, fraction or 1)
    coupling = mask_coupling(store, fraction)
    factor = prior_factor(given_prior + (_with_leaked_offsets(fitted, coupling) if coupling else fitted))
    for name, values in {
        **given,
        "prior": given_prior + fitted,
        "factor": factor,
        "gain": response @ factor,
    }.items():
        store.array("model", name)[:] = values


def _with_leaked_offsets(prior: np.ndarray, coupling: MaskCoupling) -> np.ndarray:
    """The CMB has no monopole or dipole, but the part of it outside a cut has: leave room for them."""
    power = np.einsum("lii->li", prior)
    leaked = np.where(power[:2] == 0, np.maximum(coupling.couple(power)[:2], 0), 0)
    return np.concatenate([prior[:2] + leaked[:, :, None] * np.eye(power.shape[1]), prior[2:]])


def regularisation(context: Context) -> list[Product]:
    """alpha: no arrays; its summary holds the value."""
    job = context.job

    def build(ready: Delayed) -> Delayed:
        if job.alpha is None and job.method == "mem":
            weights = stored_weights(context, "sample")
            if (
                sky_fraction(context) < 1
            ):  # the sample stands for a full sky, or alpha would grow as 1 / f_sky
                weights = even_weights(context)
            return task(_choose_alpha, context.store, job.lmax, weights, after=ready)
        return task(dict, {"alpha": job.alpha or GAUSSIAN_ALPHA}, after=ready)

    key = digest(context.key("model"), context.key("weights"), job.method, job.alpha)
    return [Product("alpha", key, {}, build)]


def _choose_alpha(store: Store, lmax: int, weights: StoredWeights) -> Summary:
    read = partial(store.array, "model")
    sample = sample_of_modes(lmax)
    ell = np.array([multipole_of(lmax, index) for index in sample.tolist()])
    sample_weights = weights.span((0, len(sample))) / read("noise_transfer")[:][ell].T
    data = store.array("cross_spectra", "sample")[:]
    return {"alpha": evidence_alpha(data, sample_weights, ell, sample <= lmax, read("gain")[:])}
