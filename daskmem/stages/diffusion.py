"""Maps whose holes are filled by diffusion, from ever coarser copies of them."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, barrier, task
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.diffusion import Holes, beside, grids, with_margin
from daskmem.kernels.sphere.modes import Span, spans
from daskmem.kernels.sphere.rings import containing_pixels, nside_of, overlapping_pixels
from daskmem.stages.regrid import at_centres

_NEAR_GRIDS = 4  # a hole is near data if it is next to any on the grid that is so many halvings coarser


def diffused(
    draft: Draft, holed: StoredArray, after: Any, used: list[StoredArray], only_edges: bool = False
) -> tuple[StoredArray, Delayed]:
    """Of maps (any stokes, row, pixel) that all have NaN in the same pixels. Scratch is added to `used`.

    With `only_edges`, pixels far from any data just take the values of a coarser grid. That is much faster
    for a patch of sky, but leaves small steps out there.
    """
    nsides, spin = grids(nside_of(holed.shape[-1]) or 1), 2 * (len(holed.shape) - 2)

    def maps(nside: int) -> StoredArray:
        used.append(draft.scratch(draft.plan.map_layout(nside, holed.dtype, spin, row=holed.shape[-2])))
        return used[-1]

    def each(nside: int, after: Any, function: Callable[..., None], *fixed: Any) -> Delayed:
        return barrier([task(function, *fixed, span, after=after) for span in draft.plan.pixel_spans(nside)])

    copies, filled = [holed, *map(maps, nsides[1:])], None
    for i in range(1, len(nsides)):
        after = each(nsides[i], after, _coarsen, copies[i - 1], nsides[i - 1], copies[i], nsides[i])
    for i, nside in reversed(list(enumerate(nsides))):
        below, filled = filled, maps(nside)
        coarse = copies[i + _NEAR_GRIDS] if only_edges and i + _NEAR_GRIDS < len(nsides) else None
        after = each(nside, after, _diffuse, copies[i], nside, below, coarse, filled)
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
        if (is_hole := np.isnan(_maps_in(fine)[0].span(part))).all():
            continue
        parents = containing_pixels(fine_nside, part, nside) - pixels[0]
        parents[(parents < 0) | (parents >= count) | is_hole] = count
        pieces.append((part, parents.astype(np.int32)))
    seen = sum((np.bincount(parents, minlength=count + 1) for _, parents in pieces), np.zeros(count + 1, int))
    for source, target in zip(_maps_in(fine), _maps_in(out), strict=True):
        sums = sum(np.bincount(parents, source.span(part), count + 1) for part, parents in pieces)
        target.put(pixels, (sums / np.where(seen, seen, np.nan))[:count])


def _is_near_data(coarse: StoredArray, nside: int, pixels: Span) -> np.ndarray:
    """(pixel): whether it lies in or next to a pixel of the `coarse` copy that is not a hole."""
    own = nside_of(coarse.shape[-1]) or 1
    wide = with_margin(own, span := overlapping_pixels(nside, pixels, own))
    is_near = beside(~np.isnan(_maps_in(coarse)[0].span(wide)), own, wide, span)
    if not is_near.any():
        return np.zeros(pixels[1] - pixels[0], bool)
    return is_near[containing_pixels(nside, pixels, own) - span[0]]


def _copy_parents(below: StoredArray, nside: int, out: StoredArray, pixels: Span) -> None:
    for source, target in zip(_maps_in(below), _maps_in(out), strict=True):
        target.put(pixels, at_centres(source, nside, pixels))


def _diffuse(
    holed: StoredArray,
    nside: int,
    below: StoredArray | None,
    coarse: StoredArray | None,
    out: StoredArray,
    pixels: Span,
) -> None:
    wide, holes = with_margin(nside, pixels), None
    is_near = _is_near_data(coarse, nside, wide) if coarse else np.True_
    if below and not is_near.any():
        _copy_parents(below, nside, out, pixels)
        return
    for row, (source, target) in enumerate(zip(_maps_in(holed), _maps_in(out), strict=True)):
        values = source.span(wide).astype(float, copy=False)
        if holes is None:
            is_hole = np.isnan(values)
            holes = Holes.of(is_hole & is_near, nside, wide)
            parents = containing_pixels(nside, wide, -(-nside // 2))[is_hole] if is_hole.any() else None
        if parents is not None:
            first, stop = int(parents.min()), int(parents.max()) + 1
            start = _maps_in(below)[row].span((first, stop))[parents - first] if below else np.nanmean(values)
            values[is_hole] = start
            holes.relax(values)
        target.put(pixels, values[pixels[0] - wide[0] : pixels[1] - wide[0]])
