"""A local field's spectrum: inside its confidence mask, less the noise that its weights let through.

Of channels with splits, that noise is the power of the field's half-difference. The weights' known
bias is taken out too, and the foregrounds that may be left count as an error.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Sealed, task
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.io.tables.theory import cmb_spectrum
from daskmem.kernels.spectra.leftover import possible_leftover
from daskmem.kernels.spectra.power import auto_power
from daskmem.stages.channels.differences import HALF_DIFFERENCES
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.estimates.local_noise import map_noise
from daskmem.stages.footprint.cut import footprint
from daskmem.stages.ingest.noise_maps import noise_patterns
from daskmem.stages.job import Setup
from daskmem.stages.local.errors import is_trusted, local_errors
from daskmem.stages.local.separator import LocalSeparator
from daskmem.stages.local.weight_maps import WeightMaps, weight_maps
from daskmem.stages.needlets import needlets
from daskmem.stages.per_mode.prior import with_templates
from daskmem.stages.spectra.cross_spectra import TaperedAlm, summed_power
from daskmem.stages.spectra.estimators import MapEstimator, MapNoise, spectra_layouts
from daskmem.stages.spectra.masked_field import Region, masked_field
from daskmem.stages.spectra.pure_b import PureTaper, stored_taper
from daskmem.stages.spectra.taper import softening
from daskmem.stages.stage import Context, Fitting, local_stage, view

VERSIONS = LocalSeparator.on(DATA).fields, LocalSeparator.on(HALF_DIFFERENCES).fields
_MASK_NEEDS = needlets, local_errors, footprint, noise_patterns


def field_nside(job: Setup) -> int:
    """Of the grid on which a local field is tapered."""
    return int(np.clip(job.input_nsides[-1], math.ceil(job.lmax / 2.5), max(job.lmax, 16)))


@local_stage("local spectra", "local_tapered/{}", *VERSIONS, *_MASK_NEEDS, per="spin")
def local_tapered(context: Fitting, field: str) -> Product:
    """The field and any half-difference of it, under the taper of its confidence mask.

    They are seen through the sharpest channel's window. So noise is nearly white, and does not leak to low l.
    """
    job, soft, sky = context.job, softening(context.job.windows), footprint(context)
    nside = field_nside(job)
    mask = partial(is_trusted, [local_errors(part, field) for part in context.parts], sky, nside)
    is_pure, noise = bool(job.spin and job.is_cut), noise_patterns(context)
    region = Region(mask, sky, is_pure, noise, soft[soft > 0.01], nside, job.lmax)
    versions = [[own(part)[field] for part in context.parts] for own in VERSIONS[: 1 + job.has_splits]]
    return context.product(field, masked_field, versions, needlets(context)[-1].sharpest, region, job.spin)


@view(local_tapered)
def local_measured(context: Context, field: str) -> TaperedAlm:
    """This part of those. Unless B is pure, every part was tapered as a scalar."""
    tapered = local_tapered(context, field)
    letter = context.part if isinstance(taper := stored_taper(tapered), PureTaper) else "T"
    return TaperedAlm(context.own(tapered["alm"]).rows(), letter, taper, tapered["taper_alm"])


def lensing_of(context: Fitting, field: str) -> np.ndarray | None:
    """Its BB (l), if this is the CMB's B. What it has beyond that may be foregrounds."""
    kind = context.job.fields[context.job.field_names.index(field)].kind
    return cmb_spectrum(context.job.lmax, "BB") if (kind, context.part) == ("cmb", "B") else None


@local_stage("local spectra", "local_spectra/{}", local_tapered, local_measured, local_errors, weight_maps)
def local_spectra(context: Fitting, field: str) -> Product:
    """As `spectra`, of one field and one channel; and the `noise` and `bias` that were taken out."""
    job, maps, alm = context.job, weight_maps(context, field), local_measured(context, field)
    window = np.pad(sharpest := maps.bands[-1].sharpest, (0, job.lmax + 1 - len(sharpest)))
    block = next(b for b in with_templates(context, job.blocks) if job.field_names.index(field) in b.fields)
    moments = local_tapered(context, field).summary["moments"]
    estimator = MapEstimator(window, replace(block, fields=(0,), lmin=2), alm.letter, moments)
    inputs = estimator, alm, local_errors(context, field), maps, job.split, lensing_of(context, field)
    return context.product(field, _spectrum, *inputs)


def _spectrum(
    draft: Draft,
    estimator: MapEstimator,
    alm: TaperedAlm,
    errors: Sealed,
    maps: WeightMaps,
    split: np.ndarray,
    lensing: np.ndarray | None,
) -> Delayed:
    assert alm.taper_alm
    lmax = len(estimator.window) - 1
    layouts = {**spectra_layouts(lmax, 1, 1), **dict.fromkeys(("noise", "bias"), whole(ell=lmax + 1))}
    targets = {name: draft.array(name, layout) for name, layout in layouts.items()}
    powers = summed_power(draft.plan, auto_power, [alm.taper_alm.span, *alm.rows], lmax)
    noise = map_noise(errors, maps, alm.taper, split)
    return task(_estimate, targets, estimator, lensing, noise=noise, powers=powers)


def _estimate(
    targets: dict[str, StoredArray],
    estimator: MapEstimator,
    lensing: np.ndarray | None,
    noise: MapNoise,
    powers: np.ndarray,
) -> None:
    found = dict.fromkeys(targets, np.zeros(len(powers))) | {"sigma": np.full(len(powers), np.inf)}
    if noise.sums[1] > 0:  # else so little is trusted that no pixel is left
        found |= {"noise": noise.power, "bias": noise.bias} | estimator.estimate(powers, noise)._asdict()
        found["TT"] = found["TT"][:, 0] - noise.bias
        sigma, left, ell = found["sigma"][:, 0], noise.leftover, np.arange(len(powers))
        if lensing is not None:  # it is alike over an octave, and a fit must not average it away
            left = possible_leftover(ell, found["TT"] - lensing, sigma, left) * np.sqrt(ell)
        found["sigma"] = np.hypot(sigma, left)
    for name, target in targets.items():
        target[:] = found[name]
