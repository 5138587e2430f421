"""Graphs for the transforms of a CAR map, and for a change of frame.

A CAR grid may be far finer than the HEALPix ones for which the plan was made. So its transforms are always
blocked, in pieces that are no larger than the plan's.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.plan import Plan
from daskmem.engine.products import Draft
from daskmem.engine.streaming import Reader, Transform
from daskmem.engine.tasks import barrier, shared, task
from daskmem.engine.transforms import blocked_analysis
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import Axis, Layout
from daskmem.kernels.sphere import car
from daskmem.kernels.sphere.modes import Span, spans
from daskmem.kernels.sphere.rotation import rotate_alm

RowReader = Callable[[Span], np.ndarray]  # (..., row, column)
_LEAST_ORDERS = 4


def _rows_in_chunk(plan: Plan, grid: car.CarGrid) -> int:
    """A power of 2 that divides the plan's block of rings."""
    return min(2 ** (max(plan.pixel_chunk // grid.circle, 1).bit_length() - 1), plan.ring_block)


def row_layout(plan: Plan, grid: car.CarGrid, dtype: Any, spin: int = 0) -> Layout:
    axes = Axis("row", grid.rows, _rows_in_chunk(plan, grid)), Axis("column", grid.columns)
    return Layout(dtype, (Axis("stokes", 2, 1), *axes) if spin else axes)


@dataclass(frozen=True)
class _CarTransform(Transform):
    """Its `nside` is that of the plan's transforms. Its rings are the `grid`'s rows."""

    grid: car.CarGrid = field(kw_only=True)
    is_windowed: bool = field(kw_only=True)

    @property
    def rings(self) -> int:
        return self.grid.rows

    @property
    def rings_in_chunk(self) -> int:
        return _rows_in_chunk(self.plan, self.grid)

    def fitted_to_plan(self, copies: int) -> "_CarTransform":
        """For a task that holds so many `copies` of its block of m."""
        orders = self.plan.order_block * min(4 * self.nside / (copies * self.rings), 1)
        return replace(self, plan=replace(self.plan, order_block=max(int(orders), _LEAST_ORDERS)))

    def fill_rows(self, read: RowReader, rows: np.ndarray, rings: Span) -> None:
        for start, stop in spans(rings[1] - rings[0], self.rings_in_chunk):
            rows[..., start:stop, :] = car.rows_to_leg(
                self.grid, read((rings[0] + start, rings[0] + stop)), self.top
            )

    def to_alm(self, columns: np.ndarray, orders: Span) -> np.ndarray:
        return car.leg_to_alm(self.grid, columns, self.top, orders, self.spin, self.is_windowed)

    def to_leg(self, alm: np.ndarray, orders: Span, columns: np.ndarray) -> None:
        columns[...] = car.alm_to_leg(
            self.grid, alm, self.lmax, self.top, orders, self.spin, self.is_windowed
        )

    def write_rows(self, leg: StoredArray, out: StoredArray, rows: Span) -> None:
        values = leg[..., slice(*rows), :]
        for start, stop in spans(rows[1] - rows[0], out.grid.chunks[-2]):
            out[..., rows[0] + start : rows[0] + stop, :] = car.leg_to_rows(
                self.grid, values[..., start:stop, :]
            )


def car_analysis(
    draft: Draft,
    read: RowReader,
    grid: car.CarGrid,
    nside: int,
    top: int,
    out: StoredArray,
    is_windowed: bool,
    after: Any,
) -> Delayed:
    """Whole rings to the alm `out`, which end at `top`. `nside` is that for which the plan is made."""
    spin = 2 * (len(out.shape) - 1)
    job = _CarTransform(nside, top, top, draft.plan, out.dtype, spin, grid=grid, is_windowed=is_windowed)
    return blocked_analysis(draft, job.fitted_to_plan(4 if grid.meets_a_pole else 1), read, out.put, after)


def car_synthesis(
    draft: Draft,
    read: Reader,
    lmax: int,
    window: np.ndarray,
    grid: car.CarGrid,
    nside: int,
    dtype: Any,
    spin: int,
    is_windowed: bool,
    after: Any = None,
) -> Delayed:
    """T (any stokes, row, column) of that `dtype`, from alm times `window` (l)."""
    complex_type = np.result_type(dtype, np.complex64)
    job = _CarTransform(
        nside, lmax, len(window) - 1, draft.plan, complex_type, spin, grid=grid, is_windowed=is_windowed
    )
    job, block = job.fitted_to_plan(1), draft.plan.ring_block
    out = draft.array("T", row_layout(draft.plan, grid, dtype, spin))
    leg, node = draft.scratch(job.leg_layout), shared(window)
    orders = spans(job.top + 1, job.plan.order_block)
    filled = barrier([task(job.fill_orders, read, leg, m, window=node, after=after) for m in orders])
    written = [task(job.write_rows, leg, out, own, after=filled) for own in spans(grid.rows, block)]
    return task(StoredArray.clear, leg, after=written)


def rotation(
    draft: Draft, read: Reader, lmax: int, matrix: np.ndarray, out: StoredArray, after: Any = None
) -> Delayed:
    """The alm in another frame. A rotation mixes all m, so one task holds them all."""
    return task(_rotate, read, lmax, matrix, out, draft.plan, after=after)


def _rotate(read: Reader, lmax: int, matrix: np.ndarray, out: StoredArray, plan: Plan) -> None:
    alm = np.empty(out.shape, out.dtype)
    for modes in plan.mode_spans(lmax):
        alm[..., slice(*modes)] = read(modes)
    rotate_alm(alm, lmax, matrix, plan.threads)
    for modes in plan.mode_spans(lmax):
        out.put(modes, alm[..., slice(*modes)])
