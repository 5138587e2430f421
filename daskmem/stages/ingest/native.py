"""A sky that is to be resampled, as it was given: on its own grid and in its own frame."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, barrier, task
from daskmem.engine.car_transforms import row_layout
from daskmem.io.maps.sampling import sampled_by_ring
from daskmem.io.maps.sources import Source, Stack, frame_of, grid_of, rows_of, unrotated
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.car import nearest_pixels
from daskmem.kernels.sphere.modes import Span, spans
from daskmem.kernels.sphere.rings import rings_of
from daskmem.stages.ingest.blocks import Reading, read_block, sources_for
from daskmem.stages.ingest.sentinels import Sentinels
from daskmem.stages.job import ChannelMaps

Combine = Callable[[list[np.ndarray]], np.ndarray]  # a channel's skies to their mean, or to their difference


@dataclass(frozen=True)
class NativeSky:
    """A channel's `skies`. Any `valid` is (pixel) or (row, column), and false where they are to be ignored.

    It `has_holes` if the run's grid shows any. Ones that are too small for that take the value beside them.
    """

    skies: tuple[Source, ...]
    valid: StoredArray | None
    has_holes: bool

    @property
    def spin(self) -> int:
        return 2 * isinstance(unrotated(self.skies[0]), Stack)

    def pixels(self, combine: Combine, pixels: Span) -> np.ndarray:
        """(..., pixel) of the HEALPix grid in its own frame, with NaN in the holes."""
        values, grid = combine([unrotated(sky).read(pixels) for sky in self.skies]), grid_of(self.skies[0])
        if not self.valid:
            return self._with_holes(values, True, 1)
        if not grid:
            return self._with_holes(values, self.valid.span(pixels), 1)
        rings = rings_of(self.skies[0].nside)
        rows = grid.row_at(rings.theta[slice(*rings.covering(pixels))])
        first = int(rows.min(initial=grid.rows, where=rows >= 0))
        valid = self.valid[first : max(int(rows.max()) + 1, first)] if first < grid.rows else np.empty(0)
        sampled = sampled_by_ring(grid, rings, pixels, lambda row: valid[row - first], np.float32)
        return self._with_holes(values, sampled > 0, 1)

    def rows(self, combine: Combine, rows: Span) -> np.ndarray:
        """(..., row, column) of its CAR grid, with NaN in the holes."""
        values = combine([rows_of(sky, rows) for sky in self.skies])
        return self._with_holes(values, self.valid[slice(*rows)] if self.valid else True, 2)

    def _with_holes(self, values: np.ndarray, valid: Any, axes: int) -> np.ndarray:
        valid = valid & np.isfinite(values).reshape(-1, *values.shape[-axes:]).all(axis=0)
        if valid.all():
            return values
        if self.has_holes:
            return np.where(valid, values, np.nan)
        places = np.where(valid, np.arange(valid.shape[-1]), valid.argmax(axis=-1, keepdims=True))
        last = np.broadcast_to(np.maximum.accumulate(places, axis=-1), values.shape)
        return np.nan_to_num(np.take_along_axis(values, last, axis=-1))


def native_grid(sky: Source) -> str:
    """Equal for skies whose pixels lie in the same places."""
    return f"{grid_of(sky) or sky.nside} {frame_of(sky)}"


def mark_valid(draft: Draft, channel: ChannelMaps, reading: Reading) -> tuple[StoredArray, Delayed]:
    """native_valid, where the channel has data by its own maps and masks; and the last task.

    The run's masks come after the resampling, so that their edges are the same as in other channels.
    """
    grid, plan, noise = grid_of(channel.skies[0]), draft.plan, channel.noise and unrotated(channel.noise)
    own = replace(
        channel, skies=tuple(map(unrotated, channel.skies)), noise=noise, masks=channel.native_masks
    )
    seen, marked, layout = None, None, plan.map_layout(channel.nside, bool)
    if not grid or own.masks or reading.sentinels.least_weight or (noise and grid_of(noise) != grid):
        seen = draft.scratch(layout) if grid else draft.array("native_valid", layout)
        chunks = plan.pixel_spans(channel.nside)
        marked = barrier(
            [task(_mark_pixels, reading, seen, span, **sources_for(own, span)) for span in chunks]
        )
    if not grid:
        assert seen and marked is not None
        return seen, marked
    out = draft.array("native_valid", row_layout(plan, grid, bool))
    fixed = own.skies, noise if noise and grid_of(noise) == grid else None, reading.sentinels, seen, out
    return out, barrier(
        [task(_mark_rows, *fixed, rows, after=marked) for rows in spans(grid.rows, out.grid.chunks[0])]
    )


def _mark_pixels(reading: Reading, out: StoredArray, pixels: Span, **sources: Any) -> None:
    out.put(pixels, read_block(reading, pixels, **sources).seen)


def _mark_rows(
    skies: tuple[Source, ...],
    noise: Source | None,
    sentinels: Sentinels,
    seen: StoredArray | None,
    out: StoredArray,
    rows: Span,
) -> None:
    """`seen` is on a HEALPix grid, and has the holes that only that grid can show."""
    grid = grid_of(skies[0])
    assert grid
    valid = np.ones((rows[1] - rows[0], grid.columns), bool)
    for plane in (plane for sky in skies for plane in rows_of(sky, rows).reshape(-1, *valid.shape)):
        valid &= ~np.isnan(plane)
        if (marked := sentinels.in_map(plane.ravel())) is not None:
            valid &= ~marked.reshape(valid.shape)
    if noise:
        valid &= rows_of(noise, rows).reshape(-1, *valid.shape)[0] > 0
    if seen:
        span, places = nearest_pixels(rings_of(skies[0].nside), grid.colatitudes(rows), grid.longitudes())
        valid &= seen.span(span)[places]
    out[slice(*rows)] = valid
