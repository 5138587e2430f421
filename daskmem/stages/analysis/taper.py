"""The one taper under which all bandpowers are measured, in T, E and B alike.

An apodised mask is used as it is. Any other is softened: slowly for pure B, and for intensity alone quickly.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.base.errors import InputError
from daskmem.engine import Draft, Product, Reader, Sealed, analysis, barrier, task, total
from daskmem.engine.recipes import pixel_by_pixel
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span
from daskmem.kernels.sphere.rings import nside_of
from daskmem.stages.analysis.masks import faint_sky, given_mask
from daskmem.stages.estimates.local_spectra import field_nside
from daskmem.stages.footprint.cut import channel_footprint, footprint
from daskmem.stages.footprint.footprint import Footprint
from daskmem.stages.ingest.noise_maps import NoisePattern, noise_patterns
from daskmem.stages.job import Job
from daskmem.stages.local.errors import is_trusted, local_errors
from daskmem.stages.regrid import at_centres
from daskmem.stages.spectra.cut_tapers import channel_taper, cut_taper
from daskmem.stages.spectra.pure_b import pure_taper, pure_taper_alm, smooth_analysis, stored_taper
from daskmem.stages.spectra.taper import SoftTaper, Taper, soft_taper, softening
from daskmem.stages.stage import Fitting, stage, view

_OVERLAP = 1e-3  # of an apodised mask's mean, by which it may reach into a cut


def is_tapered(job: Job) -> bool:
    return bool(job.spectra and job.spectra.is_tapered)


@view(
    local_errors,
    footprint,
    when=lambda job: job.local and not (job.spectra.masks or job.spectra.on_faint_sky),
)
def _trusted(context: Fitting, nside: int) -> Reader:
    errors = [local_errors(part, field) for part in context.parts for field in context.job.local_names]
    return partial(is_trusted, errors, footprint(context), nside)


@view(footprint, channel_footprint, cut_taper, channel_taper)
def _cuts(context: Fitting) -> list[tuple[Taper, Footprint]]:
    """Those that the analysis mask must keep out of."""
    job = context.job
    groups = [own for own in job.coverage.groups if own[0] in job.analysed]
    own = [(channel_taper(context, first), channel_footprint(context, first)) for first, *_ in groups]
    return own or [(cut_taper(context, job.input_nsides[-1]), footprint(context))]


@dataclass(frozen=True)
class _Wanted:
    """The sky inside all of the `masks` and `footprints`, on a grid of this `nside`."""

    masks: list[Reader]
    footprints: list[Footprint]
    nside: int

    def __call__(self, pixels: Span) -> np.ndarray:
        return np.prod([self.seen(pixels), *(mask(pixels) for mask in self.masks)], axis=0, dtype=float)

    def seen(self, pixels: Span) -> np.ndarray:
        return np.all([sky.wholly_seen(self.nside, pixels) for sky in self.footprints], axis=0)

    def is_inside(self, pixels: Span) -> np.ndarray:
        return self(pixels) > 0.5


@stage(
    "analysis mask",
    "analysis/taper",
    *(given_mask, faint_sky, _trusted, _cuts, noise_patterns),
    when=is_tapered,
    per="run",
)
def taper_alm(run: Fitting) -> list[Product]:
    """alm (mode) of the taper; and for intensity alone T (pixel), which is not limited to lmax."""
    last, spins = run.spins[-1], run.spins
    stored = [own(spin) for own in (given_mask, faint_sky) for spin in spins[-1:] if spin.has(own)]
    is_apodised = any(own.summary.get("is_apodised") for own in stored)
    nside = field_nside(last.job) if last.job.local else max(job.input_nsides[-1] for job in run.jobs)
    if is_apodised and last.job.spin:  # or a coarse mask's pixels would be steps
        nside = nside_of(stored[0]["T"].shape[0]) or nside
    masks: list[Reader] = [partial(at_centres, own["T"], nside) for own in stored]
    masks += [_trusted(spin, nside) for spin in spins if spin.has(_trusted)]
    cuts = [own for spin in spins for own in _cuts(spin)]
    wanted, lmax = _Wanted(masks, [sky for _, sky in cuts], nside), run.job.lmax
    if is_apodised:
        return [run.product("", _as_given, masks[0], cuts, nside, lmax, bool(last.job.spin))]
    if last.job.spin:
        return [run.product("", _pure, wanted, noise_patterns(last, last.job.analysed), lmax)]
    soft = softening(last.job.windows)
    return [run.product("", _soft, wanted, soft[soft > 0.01], lmax)]


def _pure(draft: Draft, wanted: _Wanted, noise: list[NoisePattern], lmax: int) -> Delayed:
    out = draft.array("alm", draft.plan.mode_layout(lmax))
    fraction = _require_some(draft, wanted.is_inside, wanted.nside)
    return pure_taper_alm(draft, wanted.is_inside, wanted.seen, fraction, noise, wanted.nside, lmax, out)


def _soft(draft: Draft, wanted: _Wanted, window: np.ndarray, lmax: int) -> Delayed:
    plan, nside, top = draft.plan, wanted.nside, len(window) - 1
    mask, out = draft.scratch(plan.map_layout(nside, bool)), draft.array("alm", plan.mode_layout(lmax))
    _require_some(draft, partial(_written, wanted.is_inside, mask), nside)
    alm = draft.scratch(plan.mode_layout(top, np.complex64))
    analysed = analysis(draft, mask.span, nside, top, alm.put, single=True)
    taper, ready = soft_taper(draft, mask.span, alm.span, window, nside, True, analysed)
    return analysis(draft, taper.T.span, nside, lmax, out.put, ready, single=True)


def _as_given(
    draft: Draft, mask: Reader, cuts: list[tuple[Taper, Footprint]], nside: int, lmax: int, is_pure: bool
) -> Delayed:
    """Where it reaches into a cut, it must fall to that cut's edges too."""
    mean = _require_some(draft, mask, nside)
    reached = []
    for taper, sky in (cut for cut in cuts if cut[1].fraction < 1):
        if taper not in reached and _mean(
            draft, partial(_in_cut, mask, sky, nside), nside
        ) > _OVERLAP * mean * (1 - sky.fraction):
            reached.append(taper)
    read, out = partial(_times, mask, reached, nside), draft.array("alm", draft.plan.mode_layout(lmax))
    if is_pure:
        return smooth_analysis(draft, read, nside, lmax, out)
    return barrier([pixel_by_pixel(draft, nside, float, read), analysis(draft, read, nside, lmax, out.put)])


def _written(read: Reader, out: StoredArray, pixels: Span) -> np.ndarray:
    out.put(pixels, values := read(pixels))
    return values


def _in_cut(mask: Reader, sky: Footprint, nside: int, pixels: Span) -> np.ndarray:
    return mask(pixels) * ~sky.wholly_seen(nside, pixels)


def _times(mask: Reader, tapers: list[Taper], nside: int, pixels: Span) -> np.ndarray:
    return math.prod((taper.at_centres(nside, pixels) for taper in tapers), start=mask(pixels))


def _sum(read: Reader, pixels: Span) -> float:
    return float(read(pixels).sum())


def _mean(draft: Draft, read: Reader, nside: int) -> float:
    sums = [task(_sum, read, pixels) for pixels in draft.plan.pixel_spans(nside)]
    return draft.compute(total(sums)) / (12 * nside**2)


def _require_some(draft: Draft, read: Reader, nside: int) -> float:
    if not (mean := _mean(draft, read, nside)):
        raise InputError(
            "spectra: no pixel lies inside the analysis mask and is seen in all Stokes parameters, "
            "by all the channels whose spectra are needed"
        )
    return mean


@stage("analysis mask", "analysis/taper{}", taper_alm, _cuts, when=is_tapered, per="run")
def _taper_maps(run: Fitting) -> list[Product]:
    """The arrays of a SoftTaper or a PureTaper, on each grid that has a channel or a local field."""
    nsides = {n for job in run.jobs for n in (*job.input_nsides, *[field_nside(job)] * bool(job.local))}
    skies = [sky for spin in run.spins for _, sky in _cuts(spin)]
    return [
        run.product(n, _on_grid, taper_alm(run), _Wanted([], skies, n), run.job.lmax) for n in sorted(nsides)
    ]


def _on_grid(draft: Draft, taper: Sealed, grid: _Wanted, lmax: int) -> Delayed:
    if "T" not in taper.arrays:
        return pure_taper(draft, grid.seen, taper["alm"], lmax, grid.nside)[1]
    seen_part = replace(grid, masks=[partial(at_centres, taper["T"], grid.nside)])
    return pixel_by_pixel(draft, grid.nside, taper["T"].dtype, seen_part)


@view(_taper_maps)
def analysis_taper(context: Fitting, nside: int) -> Taper:
    """For this job's maps on that grid."""
    if not context.has(_taper_maps):
        return Taper()
    stored = _taper_maps(context, nside)
    return stored_taper(stored) if context.job.spin else SoftTaper(stored["T"])
