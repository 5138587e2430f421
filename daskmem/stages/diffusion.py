"""Maps whose holes are filled by diffusion, from ever coarser copies of them."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, barrier, task
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.diffusion import Holes, grids, with_margin
from daskmem.kernels.sphere.modes import Span, spans
from daskmem.kernels.sphere.rings import containing_pixels, nside_of, overlapping_pixels


def diffused(
    draft: Draft, holed: StoredArray, after: Any, used: list[StoredArray]
) -> tuple[StoredArray, Delayed]:
    """Of maps (any stokes, row, pixel) that all have NaN in the same pixels. Scratch is added to `used`."""
    nsides, spin = grids(nside_of(holed.shape[-1]) or 1), 2 * (len(holed.shape) - 2)

    def maps(nside: int) -> StoredArray:
        used.append(draft.scratch(draft.plan.map_layout(nside, holed.dtype, spin, row=holed.shape[-2])))
        return used[-1]

    def each(nside: int, after: Any, function: Callable[..., None], *fixed: Any) -> Delayed:
        return barrier([task(function, *fixed, span, after=after) for span in draft.plan.pixel_spans(nside)])

    copies, filled = [holed, *map(maps, nsides[1:])], None
    for i in range(1, len(nsides)):
        after = each(nsides[i], after, _coarsen, copies[i - 1], nsides[i - 1], copies[i], nsides[i])
    for copy, nside in zip(reversed(copies), reversed(nsides), strict=True):
        below, filled = filled, maps(nside)
        after = each(nside, after, _diffuse, copy, nside, below, filled)
    assert filled
    return filled, after


def _maps_in(array: StoredArray) -> list[StoredArray]:
    """Q and U are filled as two scalars."""
    return [reduce(StoredArray.at, index, array) for index in np.ndindex(array.shape[:-1])]


def _coarsen(fine: StoredArray, fine_nside: int, out: StoredArray, nside: int, pixels: Span) -> None:
    """The mean of the seen pixels in each; a hole only where there is none."""
    needed, count = overlapping_pixels(nside, pixels, fine_nside), pixels[1] - pixels[0]
    pieces = []
    for start, stop in spans(needed[1] - needed[0], fine.grid.chunks[-1]):
        part = needed[0] + start, needed[0] + stop
        parents = containing_pixels(fine_nside, part, nside) - pixels[0]
        parents[(parents < 0) | (parents >= count) | np.isnan(_maps_in(fine)[0].span(part))] = count
        pieces.append((part, parents.astype(np.int32)))
    seen = sum(np.bincount(parents, minlength=count + 1) for _, parents in pieces)
    for source, target in zip(_maps_in(fine), _maps_in(out), strict=True):
        sums = sum(np.bincount(parents, source.span(part), count + 1) for part, parents in pieces)
        target.put(pixels, (sums / np.where(seen, seen, np.nan))[:count])


def _diffuse(
    holed: StoredArray, nside: int, below: StoredArray | None, out: StoredArray, pixels: Span
) -> None:
    wide, holes = with_margin(nside, pixels), None
    for row, (source, target) in enumerate(zip(_maps_in(holed), _maps_in(out), strict=True)):
        values = source.span(wide).astype(float, copy=False)
        holes = holes or Holes.of(np.isnan(values), nside, wide, -(-nside // 2))
        if len(holes.index):
            first, stop = int(holes.parents.min()), int(holes.parents.max()) + 1
            start = (
                _maps_in(below)[row].span((first, stop))[holes.parents - first]
                if below
                else np.nanmean(values)
            )
            holes.fill(values, start)
        target.put(pixels, values[pixels[0] - wide[0] : pixels[1] - wide[0]])
