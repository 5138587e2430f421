"""The model by multipole: response, noise and prior; then alpha."""

from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.io.store import Store
from daskmem.kernels.entropy import GAUSSIAN_ALPHA
from daskmem.kernels.estimates import signal_spectra
from daskmem.kernels.evidence import evidence_alpha, sample_of_modes
from daskmem.kernels.linear import prior_factor
from daskmem.kernels.mask_coupling import MaskCoupling
from daskmem.kernels.modes import multipole_of
from daskmem.kernels.prior_fit import Block, fit_prior
from daskmem.stages.cut import sky_fraction
from daskmem.stages.graph import Context, Product, Summary, digest, task, whole
from daskmem.stages.rings import white_noise
from daskmem.stages.weights import StoredWeights, stored_weights


def mask_coupling(store: Store, fraction: float) -> MaskCoupling | None:
    return MaskCoupling(store.array("cross_spectra", "cut")[:], fraction) if fraction < 1 else None


def model(context: Context) -> list[Product]:
    """model: the matrices by l that the solve and the estimates share. See docs/store.md."""
    job = context.job
    ell, channels, fields = job.lmax + 1, len(job.channels), len(job.fields)
    noise = white_noise(context) * job.noise_transfer
    # The part of the noise that is white in the pixels, and so is not coupled by a cut.
    white = np.array([(np.arange(ell) <= job.top(c.nside)) * (not c.smoothed) for c in job.channels]).T
    given = {"response": job.response, "noise": noise, "noise_transfer": job.noise_transfer}
    layouts = {
        "response": whole(ell=ell, channel=channels, field=fields),
        "gain": whole(ell=ell, channel=channels, hidden=fields),
        "noise": whole(ell=ell, channel=channels),
        "noise_transfer": whole(ell=ell, channel=channels),
        "spectra": whole(ell=ell, channel=channels, other_channel=channels),
        "prior": whole(ell=ell, field=fields, other_field=fields),
        "factor": whole(ell=ell, field=fields, hidden=fields),
    }
    fixed = (
        context.store,
        given,
        white * white_noise(context),
        job.given_prior,
        job.blocks,
        sky_fraction(context),
    )
    key = digest(context.key("cross_spectra"), job.given_prior, job.blocks, white, *given.values())
    return [Product("model", key, layouts, lambda ready: task(_fit_prior, *fixed, after=ready))]


def _fit_prior(
    store: Store,
    given: dict[str, np.ndarray],
    white: np.ndarray,
    given_prior: np.ndarray,
    blocks: tuple[Block, ...],
    fraction: float,
) -> None:
    spectra = store.array("cross_spectra", "TT")[:]
    if coupling := mask_coupling(store, fraction):
        spectra = signal_spectra(spectra, white, coupling)
    response = given["response"]
    fitted = fit_prior(spectra, given["noise"], response, prior_factor(given_prior), list(blocks), fraction)
    factor = prior_factor(given_prior + fitted)
    found = {"spectra": spectra, "prior": given_prior + fitted, "factor": factor, "gain": response @ factor}
    for name, values in {**given, **found}.items():
        store.array("model", name)[:] = values


def regularisation(context: Context) -> list[Product]:
    """alpha: no arrays; its summary holds the value."""
    job = context.job

    def build(ready: Delayed) -> Delayed:
        if job.alpha is None and job.method == "mem":
            return task(
                _choose_alpha, context.store, job.lmax, stored_weights(context, "sample"), after=ready
            )
        return task(dict, {"alpha": job.alpha or GAUSSIAN_ALPHA}, after=ready)

    return [
        Product(
            "alpha", digest(context.key("model"), context.key("weights"), job.method, job.alpha), {}, build
        )
    ]


def _choose_alpha(store: Store, lmax: int, weights: StoredWeights) -> Summary:
    read = partial(store.array, "model")
    sample = sample_of_modes(lmax)
    ell = np.array([multipole_of(lmax, index) for index in sample.tolist()])
    sample_weights = weights.span((0, len(sample))) / read("noise_transfer")[:][ell].T
    data = store.array("cross_spectra", "sample")[:]
    return {"alpha": evidence_alpha(data, sample_weights, ell, sample <= lmax, read("gain")[:])}
