"""The one cut that the per-mode solve applies to every channel.

Modes are compared across channels, so a hole in one of them would look like a sky with a strange
spectrum, and end up in the CMB. Hence the union of all cuts, drawn at the coarsest channel's nside so
that its edges are the same in every map.

A ground survey's hits fade to nothing at its rim. In polarisation, whose parts are not local, the noise
there would spread over the whole patch. So that rim is cut too.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from daskmem.base.errors import InputError
from daskmem.engine.products import Draft, Product, Summary
from daskmem.engine.streaming import Reader
from daskmem.engine.tasks import task, total
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.reading import group
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.context import Context, by_part
from daskmem.stages.regrid import resample_seen

_PATCH = 0.9  # of the sky, at most
_STRETCH = 2  # pixels on either side that must be as noisy, so that a lone one makes no hole


def cut_path(nside: int) -> str:
    return f"cut/nside{nside}"


def seen_array(context: Context, nside: int) -> StoredArray | None:
    """None on a full sky."""
    cut = context.get(cut_path(nside))
    return cut["seen"] if cut else None


class Cut(NamedTuple):
    seen: StoredArray
    nside: int

    def at(self, nside: int, pixels: Span) -> np.ndarray:
        """Which of these pixels are wholly seen."""
        return resample_seen(self.seen.span, self.nside, nside, pixels)


def coarsest_cut(context: Context) -> Cut | None:
    seen = seen_array(context, nside := context.job.input_nsides[0])
    return Cut(seen, nside) if seen else None


def sky_fraction(context: Context) -> float:
    cut = context.get(cut_path(context.job.input_nsides[0]))
    return cut.summary["sky_fraction"] if cut else 1.0


def is_filled(context: Context) -> bool:
    return context.job.smooth_fill and sky_fraction(context) < 1


def weighted_fraction(context: Context) -> float:
    """The share of the sky that counts in w_lm."""
    return 1.0 if is_filled(context) else sky_fraction(context)


class NoisePattern(NamedTuple):
    inverse_variance: StoredArray
    good: float  # its value in a well observed pixel
    rim: float  # that below which a pixel is at the rim
    nside: int


def noise_patterns(context: Context) -> list[NoisePattern]:
    """Of the channels whose noise is uneven."""
    return [
        NoisePattern(
            noise["inverse_variance"],
            noise.summary["good_weight"],
            noise.summary["rim_weight"],
            channel.nside,
        )
        for channel, maps in zip(context.job.channels, context.by_channel("maps"), strict=True)
        if (noise := context.get(group("split_variance", channel.name)) or maps).summary["good_weight"]
    ]


def common_cut(context: Context) -> list[Product]:
    """cut/nside<coarsest>: seen. Nothing if no channel has a cut pixel.

    What follows goes by the cut's shape, so a new map with the old cut leaves other channels be.
    """
    holed = [
        (partial(_seen_in, by_part(maps["T"], context.job.spin)[0]), channel.nside)
        for maps, channel in zip(context.by_channel("maps"), context.job.channels, strict=True)
        if maps.summary["seen"] < 12 * channel.nside**2
    ]
    seen = (maps.summary["seen"] / maps["T"].shape[-1] for maps in context.by_channel("maps"))
    if context.job.spin and min(seen) < _PATCH:
        holed += [(partial(_is_observed, own), own.nside) for own in noise_patterns(context) if own.rim]
    nside = context.job.input_nsides[0]
    return [Product(cut_path(nside), _cut, holed, nside, by_content=True)] if holed else []


def finer_cuts(context: Context) -> list[Product]:
    """The same cut at the other channels' nsides."""
    coarsest, *finer = context.job.input_nsides
    seen = seen_array(context, coarsest)
    return [Product(cut_path(nside), _cut, [(seen.span, coarsest)], nside) for nside in finer if seen]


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
