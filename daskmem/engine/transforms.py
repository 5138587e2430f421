"""Graphs for one spherical harmonic transform, from store to store.

When memory allows, one task does it and keeps `leg` (ring, m) in memory. Otherwise blocks of rings and
blocks of m are tasks of their own, and the same code meets in a scratch array. `single` precision halves
`leg`, and is for maps that are stored so. With a `spin`, readers and writers deal in pairs of rows.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.plan import Plan
from daskmem.engine.products import Draft
from daskmem.engine.streaming import Reader, Transform, Weigher, Writer
from daskmem.engine.tasks import barrier, shared, task, total
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span, orders_covering, spans
from daskmem.kernels.sphere.rings import highest_multipole, pixel_area, rings_of

_BLOCKS_IN_A_TASK = 3  # chunks and blocks do not line up, so a task redoes a little at each end


def analysis(
    draft: Draft,
    read: Reader,
    nside: int,
    lmax: int,
    write: Writer,
    after: Any = None,
    single: bool = False,
    spin: int = 0,
    top: int | None = None,
) -> Delayed:
    """Pixels to alm, written in whole chunks of modes. Those above `top`, or from 3 nside on, are zero."""
    plan, top = draft.plan, highest_multipole(nside, lmax if top is None else top)
    job = Transform(nside, lmax, top, plan, np.complex64 if single else complex, spin)
    if not plan.blocked:
        return task(Transform.analyse, job, read, write, after=after)
    return blocked_analysis(draft, job, read, write, after)


def blocked_analysis(draft: Draft, job: Transform, read: Reader, write: Writer, after: Any) -> Delayed:
    plan, lmax = job.plan, job.lmax
    leg, blocks = draft.scratch(job.leg_layout), spans(job.rings, plan.ring_block)
    rows = barrier([task(Transform.fill_rings, job, read, leg, rings, after=after) for rings in blocks])
    groups = _runs(plan.mode_spans(lmax), lambda modes: orders_covering(lmax, modes), plan.order_block)
    columns = [task(Transform.write_modes, job, leg, write, modes, after=rows) for modes in groups]
    return task(StoredArray.clear, leg, after=columns)


def synthesis(
    draft: Draft,
    read: Reader,
    lmax: int,
    window: np.ndarray,
    nside: int,
    write: Writer,
    after: Any = None,
    single: bool = False,
    spin: int = 0,
) -> Delayed:
    """alm times `window` (l), to pixels written in whole chunks. Multipoles past its end are left out."""
    plan = draft.plan
    job = Transform(nside, lmax, len(window) - 1, plan, np.complex64 if single else complex, spin)
    if not plan.blocked:
        return task(Transform.synthesise, job, read, window, write, after=after)
    leg, blocks, node = draft.scratch(job.leg_layout), spans(job.top + 1, plan.order_block), shared(window)
    columns = barrier(
        [task(Transform.fill_orders, job, read, leg, m, window=node, after=after) for m in blocks]
    )
    groups = _runs(plan.pixel_spans(nside), rings_of(nside).covering, plan.ring_block)
    rows = [task(Transform.write_pixels, job, leg, write, pixels, after=columns) for pixels in groups]
    return task(StoredArray.clear, leg, after=rows)


def round_trip(
    draft: Draft,
    read: Reader,
    lmax: int,
    top: int,
    nside: int,
    weigh: Weigher,
    write: Writer,
    spin: int,
    single: bool = False,
) -> Delayed:
    """alm up to `top` to pixels, through `weigh`, and back. Returns the product of what went and came."""
    plan = draft.plan
    if not plan.blocked:
        job = Transform(nside, lmax, top, plan, np.complex64 if single else complex, spin)
        return task(Transform.there_and_back, job, read, weigh, write)
    pixels = draft.scratch(plan.map_layout(nside, np.float32 if single else float, spin))
    mapped = synthesis(draft, read, lmax, np.ones(top + 1), nside, pixels.put, None, single, spin)
    back = analysis(draft, partial(_weighed, pixels, weigh), nside, lmax, write, mapped, single, spin, top)
    overlaps = [task(_overlap, pixels, weigh, nside, span, after=mapped) for span in plan.pixel_spans(nside)]
    return task(_cleared, pixels, result=total(overlaps), after=back)


def _weighed(array: StoredArray, weigh: Weigher, pixels: Span) -> np.ndarray:
    return weigh(pixels, array.span(pixels))


def _overlap(array: StoredArray, weigh: Weigher, nside: int, pixels: Span) -> float:
    return pixel_area(nside) * float(np.vdot(values := array.span(pixels), weigh(pixels, values)))


def _cleared(array: StoredArray, result: float) -> float:
    array.clear()
    return result


def synthesise_here(
    plan: Plan, read: Reader, lmax: int, window: np.ndarray, nside: int, write: Writer
) -> None:
    """`synthesis` in single precision, inside a task of a plan that is not blocked."""
    Transform(nside, lmax, len(window) - 1, plan, np.complex64).synthesise(read, window, write)


def analyse_here(plan: Plan, read: Reader, nside: int, lmax: int, write: Writer) -> None:
    """The same for `analysis`."""
    Transform(nside, lmax, highest_multipole(nside, lmax), plan, np.complex64).analyse(read, write)


def alm_recipe(draft: Draft, read: Reader, nside: int, lmax: int, single: bool = False) -> Delayed:
    """T (mode), the transform of the pixels that `read` gives."""
    out = draft.array("T", draft.plan.mode_layout(lmax, np.complex64 if single else complex))
    return analysis(draft, read, nside, lmax, out.put, single=single)


def map_recipe(
    draft: Draft,
    read: Reader,
    lmax: int,
    window: np.ndarray,
    nside: int,
    dtype: Any,
    single: bool,
    spin: int,
    seen: Reader | None = None,
) -> Delayed:
    """T (pixel), from the alm that `read` gives. It is NaN wherever it is not `seen`."""
    out = draft.array("T", draft.plan.map_layout(nside, dtype, spin))
    write = partial(put_seen, seen, out) if seen else out.put
    return synthesis(draft, read, lmax, window, nside, write, single=single, spin=spin)


def put_seen(seen: Reader, out: StoredArray, pixels: Span, values: np.ndarray) -> None:
    out.put(pixels, np.where(seen(pixels), values, np.nan))


def _runs(chunks: list[Span], covering: Callable[[Span], Span], block: int) -> list[Span]:
    """Join consecutive chunks until they cover a few blocks of rings or of m."""
    joined = itertools.groupby(chunks, lambda chunk: covering(chunk)[0] // (_BLOCKS_IN_A_TASK * block))
    return [(run[0][0], run[-1][1]) for run in (list(members) for _, members in joined)]
