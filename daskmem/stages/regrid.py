"""Reading a stored map on a grid of another nside."""

from collections.abc import Callable

import numpy as np

from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span, spans
from daskmem.kernels.sphere.rings import containing_pixels, nside_of, overlapping_pixels


def resample_seen(
    seen_in: Callable[[Span], np.ndarray], nside_in: int, nside: int, pixels: Span
) -> np.ndarray:
    """Which `pixels` are seen, from a mask at another nside. One cut sub-pixel cuts a coarser pixel."""
    needed = overlapping_pixels(nside, pixels, nside_in)
    if nside_in == nside:
        return seen_in(needed)
    if nside_in < nside:
        return seen_in(needed)[containing_pixels(nside, pixels, nside_in) - needed[0]]
    seen = np.ones(pixels[1] - pixels[0], bool)
    for start, stop in spans(needed[1] - needed[0], max(len(seen), 2**16)):
        part = (needed[0] + start, needed[0] + stop)
        if (cut := ~seen_in(part)).any():
            coarse = containing_pixels(nside_in, part, nside)[cut]
            seen[coarse[(coarse >= pixels[0]) & (coarse < pixels[1])] - pixels[0]] = False
    return seen


def at_centres(array: StoredArray, nside: int, pixels: Span) -> np.ndarray:
    """The values (..., pixel) of a map (..., pixel) at the centres of these pixels."""
    return at_centres_of([array], nside, pixels)[0]


def at_centres_of(arrays: list[StoredArray], nside: int, pixels: Span) -> list[np.ndarray]:
    """The same for maps on one grid. A finer one is read a chunk at a time."""
    own, size = nside_of(arrays[0].shape[-1]), arrays[0].grid.chunks[-1]
    if own == nside:
        return [array.span(pixels) for array in arrays]
    assert own
    wanted = containing_pixels(nside, pixels, own)
    if (stop := int(wanted.max()) + 1) - (first := int(wanted.min())) <= len(wanted):
        wanted -= first
        return [array.span((first, stop)).take(wanted, axis=-1) for array in arrays]
    found = [np.empty((*array.shape[:-1], len(wanted)), array.dtype) for array in arrays]
    for start in range(first // size * size, stop, size):
        inside = np.flatnonzero((wanted >= start) & (wanted < start + size))
        for values, array in zip(found, arrays if len(inside) else [], strict=False):
            values[..., inside] = array.span((start, start + size))[..., wanted[inside] - start]
    return found
