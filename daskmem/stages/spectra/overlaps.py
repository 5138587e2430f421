"""Where a survey is compared with its guides: a wide taper of the sky that they all see."""

import math
from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, barrier, synthesis, task
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.local.needlets import signal_starts
from daskmem.kernels.sphere.modes import Span
from daskmem.kernels.sphere.regions import presence
from daskmem.sky.beams import gaussian_beam
from daskmem.stages.coverage import Survey
from daskmem.stages.footprint.own import group_alm, group_footprints
from daskmem.stages.job import HIGHEST_OVERLAP_TOP, Job
from daskmem.stages.spectra.taper import SoftTaper
from daskmem.stages.stage import Fitting, stage, view

_FWHM = np.radians(4)  # or a third of a small patch's width
_FADED = 7  # a FWHM in radians, times the l at which that beam has fallen to a hundredth
_TOP = 512


def overlap_top(job: Job, survey: Survey) -> int:
    """The highest l at which the two are compared. It rises for a survey whose large scales are filtered."""
    start = int(signal_starts(job.windows[:, survey.channels]).max())
    return min(
        max(_TOP, 2 * start),
        HIGHEST_OVERLAP_TOP,
        job.lmax,
        2 * max(job.channels[c].nside for c in survey.channels),
    )


@stage("cut", "coverage/overlap{}", group_alm, group_footprints, when="has_regions")
def _tapers(context: Fitting) -> list[Product]:
    """T (pixel), on a grid that suits `overlap_top`."""
    job, products = context.job, []
    for number, survey in enumerate(job.coverage.surveys):
        groups = [
            own
            for own in job.coverage.groups_of(survey.channels + survey.guides)
            if own in group_alm(context)
        ]
        if groups and (survey.guides or survey in job.coverage.further):
            area = 4 * np.pi * min(group_footprints(context)[own].fraction for own in groups)
            fwhm = max(min(_FWHM, math.sqrt(area) / 3), _FADED / (top := overlap_top(job, survey)))
            window = gaussian_beam(60 * np.degrees(fwhm), min(round(1.5 * _FADED / fwhm), job.lmax))
            masks, nside = (
                [group_alm(context)[own] for own in groups],
                2 ** math.ceil(math.log2(max(top / 2, 16))),
            )
            products.append(context.product(number, _taper, masks, job.lmax, window, nside))
    return products


def _taper(draft: Draft, masks: list[StoredArray], lmax: int, window: np.ndarray, nside: int) -> Delayed:
    smoothed = draft.scratch(draft.plan.map_layout(nside, np.float32, mask=len(masks)))
    ready = barrier(
        [
            synthesis(draft, own.span, lmax, window, nside, partial(smoothed.put, row=row), single=True)
            for row, own in enumerate(masks)
        ]
    )
    out = draft.array("T", draft.plan.map_layout(nside, np.float32))
    return barrier(
        [task(_write, smoothed, out, pixels, after=ready) for pixels in draft.plan.pixel_spans(nside)]
    )


def _write(smoothed: StoredArray, out: StoredArray, pixels: Span) -> None:
    """A trace is left everywhere, so that even a sliver of sky has some weight."""
    out.put(pixels, presence(smoothed.span(pixels).min(axis=0)) + 1e-6)


@view(_tapers)
def overlap_taper(context: Fitting, survey: Survey) -> SoftTaper:
    """It passes over small holes. Only a guided or a further survey has one."""
    return SoftTaper(_tapers(context, context.job.coverage.surveys.index(survey))["T"])
