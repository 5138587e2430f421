"""Bringing a sky that is on a CAR grid, or in another frame, to the run's HEALPix grid.

It goes through its alm, so it is exact for a band-limited sky, and noise that is finer than the new pixels
does not alias. An edge would ring, so holes are first filled by diffusion, on a HEALPix grid in the map's own
frame. The alm go on a little beyond lmax and fade smoothly there, which keeps what rings near its source.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Reader, Writer, analysis, barrier, synthesis, task
from daskmem.engine.car_transforms import car_analysis, rotation
from daskmem.io.maps.sources import Rotated, grid_of
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.car import CarGrid, nearest_pixels
from daskmem.kernels.sphere.modes import Span
from daskmem.kernels.sphere.rings import rings_of
from daskmem.kernels.sphere.spin import leading
from daskmem.sky.beams import for_spin, pixel_window
from daskmem.stages.diffusion import diffused
from daskmem.stages.ingest.native import Combine, NativeSky
from daskmem.stages.job import Resampling

_SIGMA, _SIGMAS = 5.0, 4  # beyond a patch its filling fades over sigma / l radians, so many times each way
_REFINEMENTS = 4  # of a HEALPix map's alm. Each leaves about an eighth of the error


def resampled(
    draft: Draft,
    sky: NativeSky,
    combine: Combine,
    how: Resampling,
    dtype: Any,
    write: Writer,
    after: Any = None,
) -> Delayed:
    """Write the map that `combine` makes of the skies, in whole chunks, `after` that task."""
    first, plan, spin, used = sky.skies[0], draft.plan, sky.spin, list[StoredArray]()
    grid, nside, single = grid_of(first), first.nside, dtype == np.float32
    top, filled = how.top(nside, grid), None
    if sky.has_holes or not grid:
        used.append(filled := draft.scratch(plan.map_layout(nside, dtype, spin, row=1)))
        after = barrier(
            [task(_write_native, sky, combine, filled, span, after=after) for span in plan.pixel_spans(nside)]
        )
        filled, after = diffused(draft, filled, after, used, True) if sky.has_holes else (filled, after)
    window = how.fading(top)
    if grid:
        used.append(alm := draft.scratch(plan.mode_layout(top, np.complex64 if single else complex, spin)))
        rows = _FilledRows(sky, combine, filled, grid, _SIGMA / top)
        after = car_analysis(draft, rows, rows.wide[0], nside, top, alm, how.pixel_window, after)
        window = window * (for_spin(pixel_window(nside, top), spin) if how.pixel_window else 1)
    else:
        assert filled
        alm, after = _refined_alm(draft, partial(filled.span, row=0), nside, top, spin, after, used)
    if isinstance(first, Rotated):
        used.append(turned := draft.scratch(plan.mode_layout(top, np.complex64 if single else complex, spin)))
        alm, after = turned, rotation(draft, alm.span, top, first.matrix, turned, after)
    written = synthesis(draft, alm.span, top, window, nside, write, after, single, spin)
    return barrier([task(StoredArray.clear, own, after=written) for own in used])


def _write_native(sky: NativeSky, combine: Combine, out: StoredArray, pixels: Span) -> None:
    out.put(pixels, sky.pixels(combine, pixels), 0)


@dataclass(frozen=True)
class _FilledRows:
    """Reads the whole rings of a widened grid. What the file lacks comes from the `filled` HEALPix map."""

    sky: NativeSky
    combine: Combine
    filled: StoredArray | None
    grid: CarGrid
    sigma: float

    @cached_property
    def wide(self) -> tuple[CarGrid, int]:
        return self.grid.widened(2 * _SIGMAS * self.sigma)

    def __call__(self, rows: Span) -> np.ndarray:
        from scipy.special import ndtr  # slow to import, and many runs do not need it

        (wide, before), width = self.wide, min(self.grid.columns, self.grid.circle)
        values = np.full((*leading(self.sky.spin), rows[1] - rows[0], wide.columns), np.nan)
        first, stop = max(rows[0], before), min(rows[1], before + self.grid.rows)
        if first < stop:
            own = self.sky.rows(self.combine, (first - before, stop - before))
            values[..., first - rows[0] : stop - rows[0], :width] = own[..., :width]
        theta, ends = wide.colatitudes(rows), np.sort(self.grid.colatitudes()[[0, -1]])
        if self.filled and (holes := np.isnan(values)).any():
            span, places = nearest_pixels(rings_of(self.sky.skies[0].nside), theta, wide.longitudes())
            np.copyto(values, self.filled.span(span, 0)[..., places], where=holes)
        beyond = np.maximum(ends[0] - theta, theta - ends[1])
        return (
            np.nan_to_num(values, copy=False)
            * np.where(beyond > 0, ndtr(_SIGMAS - beyond / self.sigma), 1)[:, None]
        )


def _refined_alm(
    draft: Draft, read: Reader, nside: int, top: int, spin: int, after: Any, used: list[StoredArray]
) -> tuple[StoredArray, Delayed]:
    """The sum over HEALPix pixels is not exact, so what its alm fail to give back is transformed in turn."""
    layout, plan = draft.plan.mode_layout(top, complex, spin), draft.plan
    used.append(alm := draft.scratch(layout))
    after = analysis(draft, read, nside, top, alm.put, after, spin=spin)
    for _ in range(_REFINEMENTS):
        missed, better = draft.scratch(plan.map_layout(nside, np.float32, spin)), draft.scratch(layout)
        write = partial(_put_less, read, missed)
        after = synthesis(draft, alm.span, top, np.ones(top + 1), nside, write, after, spin=spin)
        after = analysis(draft, missed.span, nside, top, partial(_put_plus, alm, better), after, True, spin)
        after, alm = barrier([task(StoredArray.clear, own, after=after) for own in (missed, alm)]), better
    used.append(alm)
    return alm, after


def _put_less(read: Reader, out: StoredArray, pixels: Span, values: np.ndarray) -> None:
    out.put(pixels, read(pixels) - values)


def _put_plus(before: StoredArray, out: StoredArray, modes: Span, alm: np.ndarray) -> None:
    out.put(modes, before.span(modes) + alm)
