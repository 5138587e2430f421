"""The one cut that the per-mode solve applies to every channel.

Modes are compared across channels, so a hole in one of them would look like a sky with a strange
spectrum, and end up in the CMB. Hence the union of all cuts, drawn at the coarsest channel's nside so
that its edges are the same in every map.

A ground survey's hits fade to nothing at its rim. In polarisation, whose parts are not local, the noise
there would spread over the whole patch. So that rim is cut too.
"""

from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.base.errors import InputError
from daskmem.engine import Draft, Product, Reader, Summary, task, total
from daskmem.engine.transforms import alm_recipe
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.footprint.footprint import CutSky, Footprint
from daskmem.stages.ingest.maps import stored_maps
from daskmem.stages.ingest.noise_maps import NoisePattern, noise_patterns
from daskmem.stages.regrid import resample_seen
from daskmem.stages.stage import Context, by_part, stage, view

_PATCH = 0.9  # of the sky, at most
_STRETCH = 2  # pixels on either side that must be as noisy, so that a lone one makes no hole


@stage("cut", "cut/nside{}", stored_maps, noise_patterns, when="is_cut")
def common_cut(context: Context) -> list[Product]:
    """seen (pixel), at the coarsest channel's nside.

    What follows goes by the cut's shape, so a new map with the old cut leaves other channels be.
    """
    job, nside = context.job, context.job.input_nsides[0]
    maps = [stored_maps(context, name) for name in job.channel_names]
    shares = [own.summary["seen"] / own["T"].shape[-1] for own in maps]
    holed = [
        (partial(_seen_in, by_part(own["T"], job.spin)[0]), channel.nside)
        for own, share, channel in zip(maps, shares, job.channels, strict=True)
        if share < 1
    ]
    if job.spin and min(shares) < _PATCH:
        holed += [(partial(_is_observed, own), own.nside) for own in noise_patterns(context) if own.rim]
    return [context.product(nside, _cut, holed, nside, by_content=True)]


@stage("cut", common_cut.makes, common_cut, when=lambda job: job.is_cut and len(job.input_nsides) > 1)
def finer_cuts(context: Context) -> list[Product]:
    """The same cut at the other channels' nsides."""
    coarsest, *finer = context.job.input_nsides
    source = common_cut(context, coarsest)["seen"].span, coarsest
    return [context.product(nside, _cut, [source], nside) for nside in finer]


@view(common_cut, finer_cuts)
def footprint(context: Context, nside: int = 0) -> Footprint:
    """On the grid of any channel; by default, of the coarsest."""
    nside = nside or context.job.input_nsides[0]
    if not context.has(common_cut):
        return Footprint(nside, 1.0)
    cut = common_cut(context, nside)
    return CutSky(nside, cut.summary["sky_fraction"], cut["seen"])


@stage("cut", "cut/alm", footprint, when="is_cut")
def cut_alm(context: Context) -> list[Product]:
    """T (mode) of the mask, from which it is smoothed."""
    sky = footprint(context, context.job.input_nsides[-1])
    return [context.product("", alm_recipe, sky.seen, sky.nside, context.job.lmax)]


def _cut(draft: Draft, sources: list[tuple[Reader, int]], nside: int) -> Delayed:
    target = draft.array("seen", draft.plan.map_layout(nside, bool))
    counts = [task(_unite, sources, nside, target, pixels) for pixels in draft.plan.pixel_spans(nside)]
    return task(_describe, nside, count=total(counts))


def _seen_in(array: StoredArray, pixels: Span) -> np.ndarray:
    return ~np.isnan(array.span(pixels))


def _is_observed(pattern: NoisePattern, pixels: Span) -> np.ndarray:
    start = max(pixels[0] - _STRETCH, 0)
    is_good = pattern.inverse_variance.span((start, pixels[1] + _STRETCH)) > pattern.rim
    return np.convolve(is_good, np.ones(2 * _STRETCH + 1, bool), "same")[
        pixels[0] - start : pixels[1] - start
    ]


def _unite(sources: list[tuple[Reader, int]], nside: int, target: StoredArray, pixels: Span) -> int:
    seen = np.ones(pixels[1] - pixels[0], bool)
    for read, own_nside in sources:
        seen &= resample_seen(read, own_nside, nside, pixels)
    target.put(pixels, seen)
    return int(np.count_nonzero(seen))


def _describe(nside: int, count: int) -> Summary:
    if not count:
        raise InputError("no pixel is seen by every channel; leave out a channel, or widen its mask")
    return {"sky_fraction": count / (12 * nside**2)}
