"""A local field's spectrum: inside its confidence mask, less the noise that its weights let through.

Of channels with splits, that noise is the power of the field's half-difference. B is so faint that
the weights' own bias matters, so for polarisation that is taken out too.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Sealed, shared, task, total
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.spectra.power import auto_power
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.channels.differences import HALF_DIFFERENCES
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.footprint.cut import footprint
from daskmem.stages.ingest.noise_maps import noise_patterns
from daskmem.stages.local.bands import needlets
from daskmem.stages.local.errors import is_trusted, local_errors
from daskmem.stages.local.separator import LocalSeparator
from daskmem.stages.local.weight_maps import WeightMaps, pairs, weight_maps
from daskmem.stages.per_mode.prior import with_templates
from daskmem.stages.regrid import at_centres
from daskmem.stages.spectra.cross_spectra import TaperedAlm, summed_power
from daskmem.stages.spectra.estimators import MapEstimator, MapNoise, spectra_layouts
from daskmem.stages.spectra.masked_field import Region, masked_field
from daskmem.stages.spectra.pure_b import PureTaper, stored_taper
from daskmem.stages.spectra.taper import SoftTaper, softening
from daskmem.stages.stage import Context, Fitting, local_stage, view

_VERSIONS = LocalSeparator.on(DATA).fields, LocalSeparator.on(HALF_DIFFERENCES).fields
_MASK_NEEDS = needlets, local_errors, footprint, noise_patterns


@local_stage("local spectra", "local_tapered/{}", *_VERSIONS, *_MASK_NEEDS, per="spin")
def local_tapered(context: Fitting, field: str) -> Product:
    """The field and any half-difference of it, under the taper of its confidence mask.

    They are seen through the sharpest channel's window. So noise is nearly white, and does not leak to low l.
    """
    job, soft, sky = context.job, softening(context.job.windows), footprint(context)
    nside = int(np.clip(job.input_nsides[-1], math.ceil(job.lmax / 2.5), max(job.lmax, 16)))
    mask = partial(is_trusted, [local_errors(part, field) for part in context.parts], sky, nside)
    is_pure, noise = bool(job.spin and job.is_cut), noise_patterns(context)
    region = Region(mask, sky, is_pure, noise, soft[soft > 0.01], nside, job.lmax)
    versions = [[own(part)[field] for part in context.parts] for own in _VERSIONS[: 1 + job.has_splits]]
    return context.product(field, masked_field, versions, needlets(context)[-1].sharpest, region, job.spin)


@view(local_tapered)
def local_measured(context: Context, field: str) -> TaperedAlm:
    """This part of those. Unless B is pure, every part was tapered as a scalar."""
    tapered = local_tapered(context, field)
    letter = context.part if isinstance(taper := stored_taper(tapered), PureTaper) else "T"
    return TaperedAlm(context.own(tapered["alm"]).rows(), letter, taper, tapered["taper_alm"])


@local_stage("local spectra", "local_spectra/{}", local_tapered, local_measured, local_errors, weight_maps)
def local_spectra(context: Fitting, field: str) -> Product:
    """As `spectra`, of one field and one channel; and the `noise` and `bias` that were taken out."""
    job, maps, alm = context.job, weight_maps(context, field), local_measured(context, field)
    window = np.pad(sharpest := maps.bands[-1].sharpest, (0, job.lmax + 1 - len(sharpest)))
    block = next(b for b in with_templates(context, job.blocks) if job.field_names.index(field) in b.fields)
    moments = local_tapered(context, field).summary["moments"]
    estimator = MapEstimator(window, replace(block, fields=(0,), lmin=2), alm.letter, moments)
    inputs = estimator, alm, local_errors(context, field), maps, job.split, bool(job.spin)
    return context.product(field, _spectrum, *inputs)


def _spectrum(
    draft: Draft, estimator: MapEstimator, alm: TaperedAlm, errors: Sealed, maps: WeightMaps, *rest: Any
) -> Delayed:
    assert alm.taper_alm
    lmax, node = len(estimator.window) - 1, shared(maps)
    layouts = {**spectra_layouts(lmax, 1, 1), **dict.fromkeys(("noise", "bias"), whole(ell=lmax + 1))}
    targets = {name: draft.array(name, layout) for name, layout in layouts.items()}
    sums = total([task(_sum_noise, errors, alm.taper, span, maps=node) for span in maps.pixel_spans()])
    powers = summed_power(draft.plan, auto_power, [alm.taper_alm.span, *alm.rows], lmax)
    return task(_estimate, targets, estimator, *rest, maps=node, sums=sums, powers=powers)


def _sum_noise(errors: Sealed, taper: SoftTaper, pixels: Span, maps: WeightMaps) -> np.ndarray:
    """Under the taper's square: the sums of 1, of the noise variance and of their squares. Then those of the
    variance under the taper's derivatives, and under its square those of the bias and the pairs."""
    sample = partial(at_centres, nside=maps.nside, pixels=pixels)
    weight, noise = sample(taper.T).astype(float) ** 2, errors["noise"].span(pixels).astype(float) ** 2
    variance, relative = weight * noise, maps.variance(pixels) * weight
    edges = [power @ noise for power in taper.derivative_powers(sample)] or [0, 0]
    sums = [np.einsum("cp,cp->c", pair, relative) for pair in pairs(maps.weights(pixels))]
    return np.hstack(
        [
            weight.sum(),
            variance.sum(),
            weight @ weight,
            variance @ variance,
            edges,
            maps.bias(pixels) @ weight,
            *sums,
        ]
    )


def _estimate(
    targets: dict[str, StoredArray],
    estimator: MapEstimator,
    split: np.ndarray,
    less_bias: bool,
    maps: WeightMaps,
    sums: np.ndarray,
    powers: np.ndarray,
) -> None:
    found = dict.fromkeys(targets, np.zeros(len(powers))) | {"sigma": np.full(len(powers), np.inf)}
    if sums[1] > 0:  # else so little is trusted that no pixel is left
        left, mean_pairs = np.split(sums[6:] / sums[0], [len(maps.bands)])
        mean_pairs = mean_pairs.reshape(2 * len(maps.bands) - 1, -1)
        found["bias"] = left @ maps.leftover_spectra() * less_bias
        found["noise"], of_splits = (maps.noise_spectrum(mean_pairs * part) for part in (1, split))
        noise = MapNoise(
            found["noise"], of_splits, sums[4:6] / sums[1], sums[3] / sums[2] * (sums[0] / sums[1]) ** 2
        )
        found |= estimator.estimate(powers, noise)._asdict()
        found["TT"] = found["TT"][:, 0] - found["bias"]
    for name, target in targets.items():
        target[:] = found[name]
