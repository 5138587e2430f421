"""A field's alm under the taper of a mask of its own.

On a full sky E and B are known apart, and are tapered as scalars. On a cut one they go back to Q and U.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Reader, Summary, Writer, analysis, barrier, synthesis, task, total
from daskmem.engine.streaming import all_parts
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.footprint.footprint import Footprint
from daskmem.stages.ingest.noise_maps import NoisePattern
from daskmem.stages.spectra.pure_b import PureTaper, pure_taper, pure_taper_alm
from daskmem.stages.spectra.taper import SoftTaper, soft_taper
from daskmem.stages.stage import by_part


@dataclass(frozen=True)
class Region:
    """The `mask` is on a grid of this `nside`, and lies inside the `footprint`."""

    mask: Reader
    footprint: Footprint
    is_pure: bool
    noise: list[NoisePattern]  # which a pure taper shuns
    softening: np.ndarray  # (l), for a soft one
    nside: int
    lmax: int


def masked_field(
    draft: Draft, versions: list[list[Reader]], window: np.ndarray, region: Region, spin: int
) -> Delayed:
    """The taper's arrays, taper_alm (mode), and alm (version, mode) through the `window` (l).

    The versions are the field and any half-difference of it, each with a reader for each part.
    """
    plan, nside, lmax = draft.plan, region.nside, region.lmax
    mask, chunks = draft.scratch(plan.map_layout(nside, bool)), plan.pixel_spans(nside)
    counted = total([task(_write_mask, region.mask, mask, pixels) for pixels in chunks])
    taper_alm = draft.array("taper_alm", plan.mode_layout(lmax))
    taper, ready, last = (_pure if region.is_pure else _soft)(draft, region, mask.span, taper_alm, counted)
    written = tapered_field(draft, versions, window, taper, nside, lmax, spin, ready)
    moments = total([task(_moments, taper.T, pixels, after=ready) for pixels in chunks])
    return task(_describe, fraction=counted, moments=moments, after=[written, last])


def tapered_field(
    draft: Draft,
    versions: list[list[Reader]],
    window: np.ndarray,
    taper: SoftTaper,
    nside: int,
    lmax: int,
    spin: int,
    ready: Any = None,
) -> Delayed:
    """alm (version, mode), under a `taper` of this `nside`, which can be read once it is `ready`."""
    plan, is_pure = draft.plan, isinstance(taper, PureTaper)
    out = draft.array("alm", plan.mode_layout(lmax, np.complex64, spin, version=len(versions)))

    def tapered(parts: list[Reader], window: np.ndarray, write: Writer) -> Delayed:
        """The field's map need not wait until the taper is ready."""
        spin = 2 * is_pure
        pixels = draft.scratch(plan.map_layout(nside, np.float32, spin))
        mapped = synthesis(draft, all_parts(parts), lmax, window, nside, pixels.put, None, not spin, spin)
        return taper.analysis(draft, pixels.span, nside, lmax, write, True, after=[mapped, ready])

    # The splits may differ in zero level and dipole, which is no noise.
    windows, tasks = (window, window * (np.arange(len(window)) > 1)), []
    for row, parts in enumerate(versions):
        pieces = [(parts, out)] if is_pure else zip([[p] for p in parts], by_part(out, spin), strict=True)
        tasks += [tapered(own, windows[row], partial(target.put, row=row)) for own, target in pieces]
    return barrier(tasks)


def _write_mask(read: Reader, out: StoredArray, pixels: Span) -> float:
    out.put(pixels, mask := read(pixels))
    return np.count_nonzero(mask) / out.shape[0]


Making = tuple[SoftTaper, Delayed, Delayed]  # with the tasks that write its maps, and its alm


def _soft(draft: Draft, region: Region, mask: Reader, out: StoredArray, after: Delayed) -> Making:
    nside, top = region.nside, len(region.softening) - 1
    alm = draft.scratch(draft.plan.mode_layout(top, np.complex64))
    analysed = analysis(draft, mask, nside, top, alm.put, after, single=True)
    taper, ready = soft_taper(draft, mask, alm.span, region.softening, nside, True, analysed)
    return taper, ready, analysis(draft, taper.T.span, nside, region.lmax, out.put, ready, single=True)


def _pure(draft: Draft, region: Region, mask: Reader, out: StoredArray, after: Delayed) -> Making:
    nside, lmax, sky = region.nside, region.lmax, region.footprint
    seen = partial(sky.wholly_seen, nside)
    made = pure_taper_alm(draft, mask, seen, sky.fraction, region.noise, nside, lmax, out, after)
    return *pure_taper(draft, seen, out, lmax, nside, made), made


def _moments(taper: StoredArray, pixels: Span) -> np.ndarray:
    square = taper.span(pixels).astype(float) ** 2
    return np.array([square.sum(), square @ square]) / taper.shape[0]


def _describe(fraction: float, moments: np.ndarray) -> Summary:
    return {"sky_fraction": float(fraction), "moments": moments.tolist()}
