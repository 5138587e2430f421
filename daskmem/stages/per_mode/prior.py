"""The model by multipole: response, noise and prior; then alpha."""

from dataclasses import replace

import numpy as np

from daskmem.engine import Product, Sealed, Summary, in_one_task
from daskmem.io.store.layout import whole
from daskmem.io.tables.theory import cmb_spectrum
from daskmem.kernels.linear import prior_factor
from daskmem.kernels.per_mode.entropy import GAUSSIAN_ALPHA
from daskmem.kernels.per_mode.evidence import evidence_alpha, sample_of_modes
from daskmem.kernels.per_mode.prior_fit import Block, fit_prior
from daskmem.kernels.spectra import estimates
from daskmem.kernels.spectra.coupling import Coupling
from daskmem.kernels.sphere.modes import multipole_of
from daskmem.stages.channels.alm import cross_spectra
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.channels.ring_sums import ring_summaries
from daskmem.stages.footprint.regions import regions_of
from daskmem.stages.local.calibration import gain_errors
from daskmem.stages.noise.splits import shared_noise
from daskmem.stages.per_mode.fit import fitted_mixing
from daskmem.stages.per_mode.weights import StoredWeights, even_weights, stored_weights
from daskmem.stages.spectra.cross_spectra import CrossSpectra
from daskmem.stages.stage import Context, Fitting, stage, view

_SPECTRA = cross_spectra(DATA)


def with_templates(context: Fitting, blocks: tuple[Block, ...]) -> tuple[Block, ...]:
    """For this part. The CMB's EE is nothing like a power law at low l, so theory lends it a shape."""
    job = context.job
    if not job.spin:
        return blocks
    template = cmb_spectrum(job.lmax, 2 * context.part)
    return tuple(
        replace(b, template=template) if job.fields[b.fields[0]].kind == "cmb" else b for b in blocks
    )


@view(fitted_mixing)
def response(context: Fitting) -> np.ndarray:
    """R (l, channel, field)."""
    return context.job.windows[:, :, None] * fitted_mixing(context)


@stage("prior", "model", _SPECTRA, response, shared_noise, gain_errors, when="has_model", per="part")
def model(context: Fitting) -> list[Product]:
    """The matrices by l that the solve and the estimates share. See docs/store.md."""
    job, noise = context.job, shared_noise(context)
    given = {"response": response(context), "noise": noise.power, "noise_transfer": noise.transfer}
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
    priors = job.given_prior[context.part_index], with_templates(context, job.blocks)
    return [
        context.product(
            "", in_one_task, layouts, _fit_prior, _SPECTRA(context), given, noise.white, *priors, doubt
        )
    ]


def _fit_prior(
    measured: CrossSpectra,
    given: dict[str, np.ndarray],
    white: np.ndarray,
    given_prior: np.ndarray,
    blocks: tuple[Block, ...],
    gain_doubt: np.ndarray,
) -> dict[str, np.ndarray]:
    # The spectra are not decoupled from the cut: that can make them negative, which no likelihood survives.
    spectra, matrix, coupling = measured.values(), given["response"], measured.coupling()
    seen, fraction = coupling.couple_noise(given["noise"], white), coupling.sky_fraction
    # A model cancels bright foregrounds by large weights, which a gain error upsets. So that counts as noise.
    inflation = 1 + gain_doubt**2 * np.einsum("lcc->lc", spectra) / given["noise"]
    given = given | {"noise_transfer": given["noise_transfer"] * inflation}
    fitted = fit_prior(spectra, seen * inflation, matrix, prior_factor(given_prior), blocks, fraction)
    factor = prior_factor(
        given_prior + (_with_leaked_offsets(fitted, coupling) if coupling.pair == "TT" else fitted)
    )
    return given | {"prior": given_prior + fitted, "factor": factor, "gain": matrix @ factor}


def _with_leaked_offsets(prior: np.ndarray, coupling: Coupling) -> np.ndarray:
    """The CMB has no monopole or dipole, but the part of it outside a cut has: leave room for them."""
    power = np.einsum("lii->li", prior)
    leaked = np.where(power[:2] == 0, np.maximum(coupling.couple(power)[:2], 0), 0)
    return np.concatenate([prior[:2] + leaked[:, :, None] * np.eye(power.shape[1]), prior[2:]])


@stage("prior", "alpha", _SPECTRA, model, stored_weights, ring_summaries, when="has_model", per="part")
def regularisation(context: Fitting) -> list[Product]:
    """No arrays; the summary holds alpha."""
    job = context.job
    if job.alpha is not None or job.method != "mem":
        return [context.product("", in_one_task, {}, dict, {"alpha": job.alpha or GAUSSIAN_ALPHA})]
    # The sample stands for a full sky, or alpha would grow as 1 / f_sky.
    weights = even_weights(context) if job.is_cut else stored_weights(context, "sample")
    inputs = job.lmax, _SPECTRA(context).stored, model(context), weights, job.is_shared
    return [context.product("", in_one_task, {}, _choose_alpha, *inputs)]


def _choose_alpha(
    lmax: int, spectra: Sealed, fitted: Sealed, weights: StoredWeights, is_shared: np.ndarray
) -> Summary:
    sample = sample_of_modes(lmax)
    ell = np.array([multipole_of(lmax, index) for index in sample.tolist()])
    sample_weights = weights.span((0, len(sample))) / fitted["noise_transfer"][:][ell].T
    sample_weights[~is_shared] = 0
    data = spectra["sample"][:]
    return {"alpha": evidence_alpha(data, sample_weights, ell, sample <= lmax, fitted["gain"][:])}


@stage("prior", "unit_filters", model, ring_summaries, regions_of, when="unbiased", per="part")
def unit_filters(context: Context) -> list[Product]:
    """T (l, field, channel), which give maps with a response of 1; and the same for any `regions`."""
    job, regions = context.job, regions_of(context)
    axes = {"ell": job.lmax + 1, "field": len(job.fields), "channel": len(job.channels)}
    layouts, used = {"T": whole(**axes)}, {"T": job.is_shared[None]}
    if job.has_regions:
        layouts["regions"], used["regions"] = (
            whole(region=len(regions), **axes),
            regions.members(len(job.channels)),
        )
    inputs = model(context), ring_summaries(context, "noise_power"), used
    return [context.product("", in_one_task, layouts, _unit_filters, *inputs)]


def _unit_filters(fitted: Sealed, level: np.ndarray, used: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each array has filters for some sets of channels, which are `used` (set, channel)."""
    noise, response, factor = level * fitted["noise_transfer"][:], fitted["response"][:], fitted["factor"][:]
    return {
        name: np.array(
            [estimates.unit_filters(response, np.where(own, noise, np.inf), factor) for own in sets]
        )
        for name, sets in used.items()
    }
