"""A local field's spectrum: inside its confidence mask, less the noise that its weights let through.

Of channels with splits, that noise is the power of the field's half-difference. B is so faint that
the weights' own bias matters, so for polarisation that is taken out too.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product, Sealed
from daskmem.engine.tasks import shared, task, total
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.per_mode.prior_fit import Block, fit_prior
from daskmem.kernels.spectra.coupling import MaskCoupling
from daskmem.kernels.spectra.estimates import signal_spectra, unbiased_spectra
from daskmem.kernels.spectra.power import auto_power
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.context import Context
from daskmem.stages.local.cells import local_path
from daskmem.stages.local.filtering import Filtering, pairs
from daskmem.stages.local.tapering import coupled_as, spectrum_window
from daskmem.stages.regrid import at_centres
from daskmem.stages.spectra.cross_spectra import spectra_layouts
from daskmem.stages.spectra.pure_b import derivative_powers


def local_spectra(context: Context) -> list[Product]:
    """local_spectra/<field>: as `spectra`, of one field and one channel; and what was taken out."""
    job, products = context.job, []
    for field in job.local:
        block = next(block for block in context.shaped(job.blocks) if field in block.fields)
        tapered, errors = (
            context[local_path(context, parent, field)] for parent in ("local_tapered", "local_errors")
        )
        window = np.pad(own := spectrum_window(context), (0, job.lmax + 1 - len(own)))
        estimator = _Estimator(
            window, replace(block, fields=(0,), lmin=2), job.split, 2 * coupled_as(context), bool(job.spin)
        )
        inputs = tapered, context.own(tapered["alm"]), errors, Filtering.of(context, field), estimator
        products.append(Product(local_path(context, "local_spectra", field), _spectrum, *inputs))
    return products


@dataclass(frozen=True)
class _Estimator:
    window: np.ndarray
    shape: Block
    split: np.ndarray
    pair: str
    less_bias: bool


def _spectrum(
    draft: Draft,
    tapered: Sealed,
    alm: StoredArray,
    errors: Sealed,
    filtering: Filtering,
    estimator: _Estimator,
) -> Delayed:
    lmax, node = len(estimator.window) - 1, shared(filtering)
    layouts = {**spectra_layouts(lmax, 1, 1), **dict.fromkeys(("noise", "bias"), whole(ell=lmax + 1))}
    targets = {name: draft.array(name, layout) for name, layout in layouts.items()}
    sums = total(
        [task(_sum_noise, errors, tapered, span, filtering=node) for span in filtering.pixel_spans()]
    )
    powers = total(
        [task(_powers, tapered["taper_alm"], alm, lmax, part) for part in draft.plan.mode_span_groups(lmax)]
    )
    return task(
        _estimate, targets, estimator, tapered.summary["moments"], filtering=node, sums=sums, powers=powers
    )


def _sum_noise(errors: Sealed, taper: Sealed, pixels: Span, filtering: Filtering) -> np.ndarray:
    """Under the taper's square: the sums of 1, of the noise variance and of their squares. Then those of the
    variance under the taper's derivatives, and under its square those of the bias and the pairs."""
    sample = partial(at_centres, nside=filtering.nside, pixels=pixels)
    weight, noise = sample(taper["T"]).astype(float) ** 2, errors["noise"].span(pixels).astype(float) ** 2
    variance, relative = weight * noise, filtering.variance(pixels) * weight
    edges = [power @ noise for power in derivative_powers(taper, sample)] or [0, 0]
    sums = [np.einsum("cp,cp->c", pair, relative) for pair in pairs(filtering.weights(pixels))]
    return np.hstack(
        [
            weight.sum(),
            variance.sum(),
            weight @ weight,
            variance @ variance,
            edges,
            filtering.bias(pixels) @ weight,
            *sums,
        ]
    )


def _powers(taper: StoredArray, alm: StoredArray, lmax: int, chunks: list[Span]) -> np.ndarray:
    return np.sum([auto_power(np.vstack([taper.span(m), alm.span(m)]), lmax, m) for m in chunks], axis=0)


def _estimate(
    targets: dict[str, StoredArray],
    estimator: _Estimator,
    moments: list[float],
    filtering: Filtering,
    sums: np.ndarray,
    powers: np.ndarray,
) -> None:
    window = estimator.window
    found = dict.fromkeys(targets, np.zeros(len(window))) | {"sigma": np.full(len(window), np.inf)}
    if sums[1] > 0:  # else so little is trusted that no pixel is left
        left, mean_pairs = np.split(sums[6:] / sums[0], [len(filtering.bands)])
        mean_pairs = mean_pairs.reshape(2 * len(filtering.bands) - 1, -1)
        found["bias"] = left @ filtering.leftover_spectra() * estimator.less_bias
        found["noise"], of_splits = (
            filtering.noise_spectrum(mean_pairs * part) for part in (1, estimator.split)
        )
        noise = np.where(found["noise"] > 0, found["noise"] * window**2, np.inf)[:, None]
        measured, response, none = (
            (of_splits * window**2)[:, None],
            window[:, None, None],
            np.zeros_like(noise),
        )
        taper, spectra, *difference = powers.T[:, :, None, None] / moments[0]
        coupling = MaskCoupling(
            taper[:, 0, 0], moments[0] ** 2 / moments[1], estimator.pair, sums[None, 4:6] / sums[1]
        )
        seen = coupling.couple_noise(noise, none)
        prior = fit_prior(
            spectra, seen, response, np.zeros_like(response), [estimator.shape], coupling.sky_fraction
        )
        unevenness = np.array([sums[3] / sums[2] * (sums[0] / sums[1]) ** 2])
        signal = (
            signal_spectra(spectra - sum(difference), noise - measured, none, coupling) + measured[:, :, None]
        )
        found |= unbiased_spectra(
            signal, noise, unevenness, response, np.sqrt(prior), [estimator.shape], coupling, measured / noise
        )._asdict()
        found["TT"] = found["TT"][:, 0] - found["bias"]
    for name, target in targets.items():
        target[:] = found[name]
