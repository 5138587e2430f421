"""The pixels in which channels have data, and masks that are made of those.

A ground survey's hits fade to nothing at its rim. In polarisation, whose parts are not local, the noise
there would spread over the whole patch. So that rim is cut, as it is wherever a wider survey can stand in.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.base.errors import InputError
from daskmem.engine import Draft, Reader, Summary, task, total
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.ingest.maps import stored_maps
from daskmem.stages.ingest.noise_maps import NoisePattern, noise_patterns
from daskmem.stages.regrid import resample_seen
from daskmem.stages.stage import Context, by_part, view

_PATCH = 0.9  # of the sky, at most
_STRETCH = 2  # pixels on either side that must be as noisy, so that a lone one makes no hole

Mask = tuple[Reader, int]  # true where it is seen, and its nside


@view(stored_maps, noise_patterns)
def masks_of(context: Context, channels: Sequence[int]) -> list[Mask]:
    """The sky that these channels all see lies inside every one of the masks."""
    job = context.job
    maps = [stored_maps(context, job.channel_names[number]) for number in channels]
    shares = [own.summary["seen"] / own["T"].shape[-1] for own in maps]
    masks: list[Mask] = [
        (partial(_seen_in, by_part(own["T"], job.spin)[0]), job.channels[number].nside)
        for own, share, number in zip(maps, shares, channels, strict=True)
        if share < 1
    ]
    if min(shares) < _PATCH and (job.spin or any(map(job.coverage.is_guided, channels))):
        masks += [
            (partial(_is_observed, own), own.nside) for own in noise_patterns(context, channels) if own.rim
        ]
    return masks


def _seen_in(array: StoredArray, pixels: Span) -> np.ndarray:
    return ~np.isnan(array.span(pixels))


def _is_observed(pattern: NoisePattern, pixels: Span) -> np.ndarray:
    start = max(pixels[0] - _STRETCH, 0)
    is_good = pattern.inverse_variance.span((start, pixels[1] + _STRETCH)) > pattern.rim
    return np.convolve(is_good, np.ones(2 * _STRETCH + 1, bool), "same")[
        pixels[0] - start : pixels[1] - start
    ]


def inside_all(masks: Sequence[Mask], nside: int, pixels: Span) -> np.ndarray:
    seen = np.ones(pixels[1] - pixels[0], bool)
    for read, own_nside in masks:
        seen &= resample_seen(read, own_nside, nside, pixels)
    return seen


def mask_recipe(draft: Draft, masks: list[Mask], nside: int, if_empty: str) -> Delayed:
    """seen (pixel), inside all the `masks`. `if_empty` is the error if that leaves nothing."""
    target = draft.array("seen", draft.plan.map_layout(nside, bool))
    counts = [task(_write, masks, nside, target, pixels) for pixels in draft.plan.pixel_spans(nside)]
    return task(_describe, nside, if_empty, count=total(counts))


def _write(masks: list[Mask], nside: int, target: StoredArray, pixels: Span) -> int:
    target.put(pixels, seen := inside_all(masks, nside, pixels))
    return int(np.count_nonzero(seen))


def _describe(nside: int, if_empty: str, count: int) -> Summary:
    if not count:
        raise InputError(if_empty)
    return {"sky_fraction": count / (12 * nside**2)}
