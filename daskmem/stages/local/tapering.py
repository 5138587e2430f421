"""A local field under the taper of its confidence mask, from which its spectra are measured.

On a full sky E and B are known apart, and are tapered as scalars. On a cut one they go back to Q and U.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product, Sealed, Summary
from daskmem.engine.streaming import Reader, Writer
from daskmem.engine.tasks import barrier, task, total
from daskmem.engine.transforms import analysis, synthesis
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.channels.alm import all_parts
from daskmem.stages.context import Context, by_part, rows_of
from daskmem.stages.footprint.cut import Cut, NoisePattern, coarsest_cut, noise_patterns, sky_fraction
from daskmem.stages.local.bands import needlets
from daskmem.stages.local.cells import local_path
from daskmem.stages.local.errors import is_trusted
from daskmem.stages.spectra.pure_b import smooth_taper, taper_maps, tapered_analysis, with_taper
from daskmem.stages.spectra.tapers import softening, write_taper


def spectrum_window(context: Context) -> np.ndarray:
    """(l): the sharpest channel's. Through it noise is nearly white, and does not leak down from high l."""
    return needlets(context)[-1].sharpest


def coupled_as(context: Context) -> str:
    """The letter by which MaskCoupling knows this part of a local field."""
    return context.part if sky_fraction(context) < 1 else "T"


@dataclass(frozen=True)
class _Region:
    errors: list[Sealed]  # of each part
    cut: Cut | None
    fraction: float
    noise: list[NoisePattern]
    soft: np.ndarray
    nside: int
    lmax: int


def tapered_fields(context: Context) -> list[Product]:
    """local_tapered/<field>: the taper T (pixel), taper_alm, and alm (version, mode).

    The versions are the field and any half-difference of it.
    """
    job, products, soft = context.job, [], softening(context.job)
    nside = int(np.clip(job.input_nsides[-1], math.ceil(job.lmax / 2.5), max(job.lmax, 16)))
    for row, field in enumerate(job.local):
        alm, errors = (
            [part[local_path(context, parent, field)] for part in context.parts]
            for parent in ("local_alm", "local_errors")
        )
        versions: list[list[Reader]] = [[own["T"].span for own in alm]]
        if job.split.any():
            versions.append([rows_of(part["difference_local"]["T"])[row] for part in context.parts])
        sky = coarsest_cut(context), sky_fraction(context), noise_patterns(context) if job.spin else []
        inputs = versions, spectrum_window(context), _Region(errors, *sky, soft[soft > 0.01], nside, job.lmax)
        products.append(Product(local_path(context, "local_tapered", field), _tapered, *inputs, job.spin))
    return products


def _tapered(
    draft: Draft, versions: list[list[Reader]], window: np.ndarray, region: _Region, spin: int
) -> Delayed:
    plan, nside, lmax = draft.plan, region.nside, region.lmax
    mask, chunks = draft.scratch(plan.map_layout(nside, bool)), plan.pixel_spans(nside)
    counted = total([task(_write_mask, region, mask, pixels) for pixels in chunks])
    taper_alm = draft.array("taper_alm", plan.mode_layout(lmax))
    out = draft.array("alm", plan.mode_layout(lmax, np.complex64, spin, version=len(versions)))
    is_pure, tasks = bool(spin and region.cut), []
    taper, ready = (_pure_taper if is_pure else _plain_taper)(draft, region, mask, taper_alm, counted)
    # The splits may differ in zero level and dipole, which is no noise.
    for row, (parts, own) in enumerate(
        zip(versions, (window, window * (np.arange(len(window)) > 1)), strict=False)
    ):
        if is_pure:
            tasks.append(_as_q_and_u(draft, parts, own, region, taper, partial(out.put, row=row), ready))
        else:
            for read, target in zip(parts, by_part(out, spin), strict=True):
                tasks.append(_as_scalar(draft, read, own, region, taper, partial(target.put, row=row), ready))
    if not is_pure:
        tasks.append(analysis(draft, taper["T"].span, nside, lmax, taper_alm.put, ready, single=True))
    moments = total([task(_moments, taper["T"], pixels, after=ready) for pixels in chunks])
    return task(_describe, fraction=counted, moments=moments, after=barrier(tasks))


def _write_mask(region: _Region, out: StoredArray, pixels: Span) -> float:
    out.put(pixels, trusted := is_trusted(region.errors, region.cut, region.nside, pixels))
    return np.count_nonzero(trusted) / (12 * region.nside**2)


def _plain_taper(
    draft: Draft, region: _Region, mask: StoredArray, _: StoredArray, after: Delayed
) -> tuple[Sealed, Delayed]:
    nside, top = region.nside, len(region.soft) - 1
    alm = draft.scratch(draft.plan.mode_layout(top, np.complex64))
    taper = draft.array("T", draft.plan.map_layout(nside, np.float32))
    analysed = analysis(draft, mask.span, nside, top, alm.put, after, single=True)
    write = partial(write_taper, mask, taper)
    return Sealed("", {}, {"T": taper}), synthesis(
        draft, alm.span, top, region.soft, nside, write, analysed, single=True
    )


def _pure_taper(
    draft: Draft, region: _Region, mask: StoredArray, alm: StoredArray, after: Delayed
) -> tuple[Sealed, Delayed]:
    assert region.cut
    nside, lmax, seen = region.nside, region.lmax, partial(region.cut.at, region.nside)
    made = smooth_taper(draft, mask.span, seen, region.noise, region.fraction, nside, lmax, alm, after)
    return taper_maps(draft, alm, lmax, seen, nside, made)


def _as_scalar(
    draft: Draft,
    read: Reader,
    window: np.ndarray,
    region: _Region,
    taper: Sealed,
    write: Writer,
    ready: Delayed,
) -> Delayed:
    """The field's map need not wait until the taper is `ready`."""
    pixels = draft.scratch(draft.plan.map_layout(region.nside, np.float32))
    mapped = synthesis(draft, read, region.lmax, window, region.nside, pixels.put, single=True)
    tapered = partial(with_taper, pixels.span, taper)
    return analysis(draft, tapered, region.nside, region.lmax, write, [mapped, ready], single=True)


def _as_q_and_u(
    draft: Draft,
    parts: Sequence[Reader],
    window: np.ndarray,
    region: _Region,
    taper: Sealed,
    write: Writer,
    ready: Delayed,
) -> Delayed:
    pixels = draft.scratch(draft.plan.map_layout(region.nside, np.float32, spin=2))
    mapped = synthesis(draft, all_parts(parts), region.lmax, window, region.nside, pixels.put, spin=2)
    return tapered_analysis(draft, pixels.span, taper, region.nside, region.lmax, write, [mapped, ready])


def _moments(taper: StoredArray, pixels: Span) -> np.ndarray:
    square = taper.span(pixels).astype(float) ** 2
    return np.array([square.sum(), square @ square]) / taper.shape[0]


def _describe(fraction: float, moments: np.ndarray) -> Summary:
    return {"sky_fraction": float(fraction), "moments": moments.tolist()}
