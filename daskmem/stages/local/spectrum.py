"""A local field's spectrum: inside its confidence mask, less the noise that its weights let through.

Of channels with splits, that noise is the power of the field's half-difference.
"""

import math
from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product, Sealed, Summary
from daskmem.engine.tasks import barrier, shared, task, total
from daskmem.engine.transforms import Reader, analysis, synthesis
from daskmem.io.arrays import StoredArray
from daskmem.io.layout import whole
from daskmem.kernels.estimates import signal_spectra, unbiased_spectra
from daskmem.kernels.mask_coupling import MaskCoupling
from daskmem.kernels.modes import Span
from daskmem.kernels.power import auto_power
from daskmem.kernels.prior_fit import Block, fit_prior
from daskmem.stages.context import Context
from daskmem.stages.inputs.cut import Cut, coarsest_cut
from daskmem.stages.inputs.taper import softening, write_taper
from daskmem.stages.local.cells import local_path
from daskmem.stages.local.errors import is_trusted
from daskmem.stages.local.filtering import Filtering, pairs
from daskmem.stages.passage import rows_of
from daskmem.stages.regrid import at_centres


def local_spectra(context: Context) -> list[Product]:
    """local_spectra/<field>: TT, sigma and the noise that was taken out (l)."""
    job, products, soft = context.job, [], softening(context.job)
    nside = int(np.clip(job.input_nsides[-1], math.ceil(job.lmax / 2.5), max(job.lmax, 16)))
    differences = rows_of(context.get("difference_local"))
    for row, field in enumerate(job.local):
        block = next(block for block in job.blocks if field in block.fields)
        alm, errors = (
            context[local_path(context, parent, field)] for parent in ("local_alm", "local_errors")
        )
        inputs = (
            [alm["T"].span, *differences[row : row + 1]],
            job.split,
            errors,
            coarsest_cut(context),
            Filtering.of(context, field),
            nside,
            soft[soft > 0.01],
        )
        shape = Block((0,), block.slope, block.wander, lmin=2)
        products.append(Product(local_path(context, "local_spectra", field), _spectrum, *inputs, shape))
    return products


def _spectrum(
    draft: Draft,
    fields: list[Reader],
    split: np.ndarray,
    errors: Sealed,
    cut: Cut | None,
    filtering: Filtering,
    nside: int,
    soft: np.ndarray,
    shape: Block,
) -> Delayed:
    plan, lmax, last = draft.plan, len(filtering.noise) - 1, filtering.bands[-1]
    mask, taper = (draft.scratch(plan.map_layout(nside, dtype)) for dtype in (bool, np.float32))
    top = len(soft) - 1
    mask_alm, *alms = (
        draft.scratch(plan.mode_layout(n, np.complex64)) for n in (top, *[lmax] * (1 + len(fields)))
    )
    chunks, node = plan.pixel_spans(nside), shared(filtering)
    counted = total([task(_write_mask, errors, cut, nside, mask, pixels) for pixels in chunks])
    ready = analysis(draft, mask.span, nside, top, mask_alm.put, counted, single=True)
    ready = synthesis(
        draft,
        mask_alm.span,
        top,
        soft,
        nside,
        partial(write_taper, mask, taper),
        ready,
        single=True,
    )

    # Through the sharpest channel's window the noise is nearly white, and does not leak down from high l.
    window = last.common / (np.arange(last.top + 1) + 0.5)
    transforms = [analysis(draft, taper.span, nside, lmax, alms[0].put, ready, single=True)]
    # The splits may differ in zero level and dipole, which is no noise.
    windows = window, window * (np.arange(len(window)) > 1)
    for read, own, alm in zip(fields, windows, alms[1:], strict=False):
        write = partial(_write_tapered, taper, tapered := draft.scratch(plan.map_layout(nside, np.float32)))
        mapped = synthesis(draft, read, lmax, own, nside, write, ready, single=True)
        transforms.append(analysis(draft, tapered.span, nside, lmax, alm.put, mapped, single=True))
    analysed = barrier(transforms)
    targets = {name: draft.array(name, whole(ell=lmax + 1)) for name in ("TT", "sigma", "noise")}
    return task(
        _estimate,
        targets,
        np.pad(window, (0, lmax - last.top)),
        shape,
        split,
        filtering=node,
        fraction=counted,
        moments=total([task(_moments, taper, pixels, after=ready) for pixels in chunks]),
        sums=total(
            [
                task(_sum_noise, errors, taper, span, filtering=node, after=ready)
                for span in filtering.pixel_spans()
            ]
        ),
        powers=total(
            [task(_powers, alms, lmax, part, after=analysed) for part in plan.mode_span_groups(lmax)]
        ),
    )


def _write_mask(errors: Sealed, cut: Cut | None, nside: int, out: StoredArray, pixels: Span) -> float:
    out.put(pixels, trusted := is_trusted(errors, cut, nside, pixels))
    return np.count_nonzero(trusted) / (12 * nside**2)


def _write_tapered(taper: StoredArray, out: StoredArray, pixels: Span, values: np.ndarray) -> None:
    out.put(pixels, values * taper.span(pixels))


def _moments(taper: StoredArray, pixels: Span) -> np.ndarray:
    square = taper.span(pixels).astype(float) ** 2
    return np.array([square.sum(), square @ square]) / taper.shape[0]


def _sum_noise(errors: Sealed, taper: StoredArray, pixels: Span, filtering: Filtering) -> np.ndarray:
    """Under the taper's square: the sums of 1, of the noise variance, of their squares, and of the pairs."""
    weight = at_centres(taper, filtering.nside, pixels).astype(float) ** 2
    variance = weight * errors["noise"].span(pixels).astype(float) ** 2
    relative = filtering.variance(pixels) * weight
    sums = [np.einsum("cp,cp->c", pair, relative) for pair in pairs(filtering.weights(pixels))]
    return np.hstack([weight.sum(), variance.sum(), weight @ weight, variance @ variance, *sums])


def _powers(arrays: list[StoredArray], lmax: int, chunks: list[Span]) -> np.ndarray:
    return np.sum(
        [auto_power(np.array([a.span(modes) for a in arrays]), lmax, modes) for modes in chunks], axis=0
    )


def _estimate(
    targets: dict[str, StoredArray],
    window: np.ndarray,
    shape: Block,
    split: np.ndarray,
    filtering: Filtering,
    fraction: float,
    moments: np.ndarray,
    sums: np.ndarray,
    powers: np.ndarray,
) -> Summary:
    found = {
        "TT": np.zeros(len(window)),
        "sigma": np.full(len(window), np.inf),
        "noise": np.zeros(len(window)),
    }
    if sums[1] > 0:  # else so little is trusted that no pixel is left
        mean_pairs = sums[4:].reshape(2 * len(filtering.bands) - 1, -1) / sums[0]
        found["noise"], of_splits = (filtering.noise_spectrum(mean_pairs * part) for part in (1, split))
        noise = np.where(found["noise"] > 0, found["noise"] * window**2, np.inf)[:, None]
        taper, spectra, *difference = powers.T[:, :, None, None] / moments[0]
        coupling, response = MaskCoupling(taper[:, 0, 0], moments[0] ** 2 / moments[1]), window[:, None, None]
        prior = fit_prior(spectra, noise, response, np.zeros_like(response), [shape], coupling.sky_fraction)
        unevenness = np.array([sums[3] / sums[2] * (sums[0] / sums[1]) ** 2])
        signal = signal_spectra(spectra - sum(difference), np.zeros_like(noise), coupling)
        signal += (measured := (of_splits * window**2)[:, None])[:, :, None]
        power, sigma = unbiased_spectra(
            signal, noise, unevenness, response, np.sqrt(prior), [0], coupling, measured / noise
        )
        found |= {"TT": power[:, 0], "sigma": sigma[:, 0]}
    for name, target in targets.items():
        target[:] = found[name]
    return {"sky_fraction": float(fraction)}
