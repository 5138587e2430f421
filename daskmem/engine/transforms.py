"""Graphs for one spherical harmonic transform, from store to store.

When memory allows, one task does it and keeps `leg` (ring, m) in memory. Otherwise blocks of rings and
blocks of m are tasks of their own, and the same code meets in a scratch array. `single` precision halves
`leg`, and is for maps that are stored so. With a `spin`, readers and writers deal in pairs of rows.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.plan import Plan
from daskmem.engine.products import Draft
from daskmem.engine.tasks import barrier, shared, task, total
from daskmem.io.arrays import StoredArray
from daskmem.io.layout import Axis, Layout
from daskmem.kernels import transforms
from daskmem.kernels.modes import (
    Span,
    first_mode,
    mode_count,
    modes_of_orders,
    orders_covering,
    spans,
)
from daskmem.kernels.rings import highest_multipole, pixel_area, rings_of
from daskmem.kernels.spin import leading

Reader = Callable[[Span], np.ndarray]
Writer = Callable[[Span, np.ndarray], None]
Weigher = Callable[[Span, np.ndarray], np.ndarray]  # it leaves the values that it is given as they are
Leg = np.ndarray | StoredArray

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
    job = _Transform(nside, lmax, top, plan, np.complex64 if single else complex, spin)
    if not plan.split:
        return task(_Transform.analyse, job, read, write, after=after)
    leg, blocks = draft.scratch(job.leg_layout), spans(job.rings, plan.ring_block)
    rows = barrier([task(_Transform.fill_rings, job, read, leg, rings, after=after) for rings in blocks])
    groups = _runs(plan.mode_spans(lmax), lambda modes: orders_covering(lmax, modes), plan.order_block)
    columns = [task(_Transform.write_modes, job, leg, write, modes, after=rows) for modes in groups]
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
    job = _Transform(nside, lmax, len(window) - 1, plan, np.complex64 if single else complex, spin)
    if not plan.split:
        return task(_Transform.synthesise, job, read, window, write, after=after)
    leg, blocks, node = draft.scratch(job.leg_layout), spans(job.top + 1, plan.order_block), shared(window)
    columns = barrier(
        [task(_Transform.fill_orders, job, read, leg, m, window=node, after=after) for m in blocks]
    )
    groups = _runs(plan.pixel_spans(nside), rings_of(nside).covering, plan.ring_block)
    rows = [task(_Transform.write_pixels, job, leg, write, pixels, after=columns) for pixels in groups]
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
    among: int,
) -> Delayed:
    """alm up to `top` to pixels, through `weigh`, and back. Returns the product of what went and came.

    It shares the threads `among` so many trips.
    """
    plan = draft.plan
    if not plan.split:
        job = _Transform(nside, lmax, top, replace(plan, threads=-(-plan.threads // among)), complex, spin)
        return task(_Transform.there_and_back, job, read, weigh, write)
    pixels = draft.scratch(plan.map_layout(nside, float, spin))
    mapped = synthesis(draft, read, lmax, np.ones(top + 1), nside, pixels.put, spin=spin)
    back = analysis(draft, partial(_weighed, pixels, weigh), nside, lmax, write, mapped, spin=spin, top=top)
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
    """`synthesis` in single precision, inside a task of a plan that is not split."""
    _Transform(nside, lmax, len(window) - 1, plan, np.complex64).synthesise(read, window, write)


def analyse_here(plan: Plan, read: Reader, nside: int, lmax: int, write: Writer) -> None:
    """The same for `analysis`."""
    _Transform(nside, lmax, highest_multipole(nside, lmax), plan, np.complex64).analyse(read, write)


def alm_recipe(draft: Draft, read: Reader, nside: int, lmax: int) -> Delayed:
    """T (mode), the transform of the pixels that `read` gives."""
    return analysis(draft, read, nside, lmax, draft.array("T", draft.plan.mode_layout(lmax)).put)


def map_recipe(
    draft: Draft, read: Reader, lmax: int, window: np.ndarray, nside: int, dtype: Any, single: bool, spin: int
) -> Delayed:
    """T (pixel), from the alm that `read` gives."""
    out = draft.array("T", draft.plan.map_layout(nside, dtype, spin))
    return synthesis(draft, read, lmax, window, nside, out.put, single=single, spin=spin)


def _runs(chunks: list[Span], covering: Callable[[Span], Span], block: int) -> list[Span]:
    """Join consecutive chunks until they cover a few blocks of rings or of m."""
    joined = itertools.groupby(chunks, lambda chunk: covering(chunk)[0] // (_BLOCKS_IN_A_TASK * block))
    return [(run[0][0], run[-1][1]) for run in (list(members) for _, members in joined)]


def _aligned(span: Span, size: int) -> list[Span]:
    """Cut a span at the multiples of `size`."""
    edges = [span[0], *range(span[0] - span[0] % size + size, span[1], size), span[1]]
    return list(itertools.pairwise(edges))


def _recut(pieces: Iterator[np.ndarray], start: int, wanted: list[Span]) -> Iterator[np.ndarray]:
    """Cut a stream of consecutive arrays, which begins at index `start`, into the `wanted` spans."""
    for parts in _regroup(pieces, start, wanted):
        yield parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _regroup(pieces: Iterator[np.ndarray], start: int, wanted: list[Span]) -> Iterator[list[np.ndarray]]:
    """The same, with each span left in pieces."""
    held = np.empty(0)
    for first, stop in wanted:
        parts = []
        while start < stop:
            held = held if held.size else next(pieces)
            used = min(held.shape[-1], stop - start)
            parts.append(held[..., max(first - start, 0) : used])
            held, start = held[..., used:], start + used
        yield parts


@dataclass(frozen=True)
class _Transform:
    nside: int
    lmax: int
    top: int
    plan: Plan
    dtype: Any
    spin: int = 0

    @property
    def rings(self) -> int:
        return 4 * self.nside - 1

    @property
    def rings_in_chunk(self) -> int:
        return max(self.plan.pixel_chunk // (4 * self.nside), 1)

    @property
    def leg_layout(self) -> Layout:
        axes = Axis("ring", self.rings, self.plan.ring_block), Axis("m", self.top + 1, self.plan.order_block)
        return Layout(self.dtype, (Axis("stokes", 2), *axes) if self.spin else axes)

    def empty_leg(self, rings: int) -> np.ndarray:
        return np.empty((*leading(self.spin), rings, self.top + 1), self.dtype)

    def analyse(self, read: Reader, write: Writer) -> None:
        leg = self.empty_leg(self.rings)
        self.fill_rings(read, leg, (0, self.rings))
        self.write_modes(leg, write, (0, mode_count(self.lmax)))

    def synthesise(self, read: Reader, window: np.ndarray, write: Writer) -> None:
        leg = self.empty_leg(self.rings)
        self.fill_orders(read, leg, (0, self.top + 1), window)
        self.write_pixels(leg, write, (0, 12 * self.nside**2))

    def there_and_back(self, read: Reader, weigh: Weigher, write: Writer) -> float:
        """Each ring of `leg` is filled again just after its pixels have been made."""
        leg, overlaps = self.empty_leg(self.rings), []
        self.fill_orders(read, leg, (0, self.top + 1), np.ones(self.top + 1))
        chunks = self.pixel_chunks(leg, (0, 12 * self.nside**2))

        def weighed(pixels: Span) -> np.ndarray:
            _, values = next(chunks)
            overlaps.append(np.vdot(values, result := weigh(pixels, values)))
            return result

        self.fill_rings(weighed, leg, (0, self.rings))
        self.write_modes(leg, write, (0, mode_count(self.lmax)))
        return pixel_area(self.nside) * sum(overlaps)

    def fill_rings(self, read: Reader, leg: Leg, rings: Span) -> None:
        geometry = rings_of(self.nside)
        pixels = geometry.pixels_of(rings)
        block_leg = leg if isinstance(leg, np.ndarray) else self.empty_leg(rings[1] - rings[0])
        blocks = _aligned(rings, self.rings_in_chunk)
        stream = map(read, _aligned(pixels, self.plan.pixel_chunk))
        for block, values in zip(
            blocks, _recut(stream, pixels[0], [geometry.pixels_of(b) for b in blocks]), strict=True
        ):
            rows = block_leg[..., block[0] - rings[0] : block[1] - rings[0], :]
            transforms.pixels_to_leg(values, self.nside, block, rows, self.plan.threads)
        if block_leg is not leg:
            leg[..., slice(*rings), :] = block_leg

    def write_modes(self, leg: Leg, write: Writer, modes: Span) -> None:
        def alm_of(orders: Span) -> np.ndarray:
            start, stop = modes_of_orders(self.lmax, orders)
            if orders[0] > self.top:
                return np.zeros((*leading(self.spin), stop - start), complex)
            kept = orders[0], min(orders[1], self.top + 1)
            alm = transforms.leg_to_alm(
                leg[..., slice(*kept)], self.nside, self.lmax, self.top, kept, self.plan.threads, self.spin
            )
            if kept == orders:
                return alm
            return np.concatenate([alm, np.zeros((*alm.shape[:-1], stop - start - alm.shape[-1]))], axis=-1)

        orders, chunks = orders_covering(self.lmax, modes), _aligned(modes, self.plan.mode_chunk)
        stream = map(alm_of, _aligned(orders, self.plan.order_block))
        for chunk, alm in zip(chunks, _recut(stream, first_mode(self.lmax, orders[0]), chunks), strict=True):
            write(chunk, alm)

    def fill_orders(self, read: Reader, leg: Leg, orders: Span, window: np.ndarray) -> None:
        modes, blocks = modes_of_orders(self.lmax, orders), _aligned(orders, self.plan.order_block)
        stream = map(read, _aligned(modes, self.plan.mode_chunk))
        wanted = [modes_of_orders(self.lmax, block) for block in blocks]
        for block, pieces in zip(blocks, _regroup(stream, modes[0], wanted), strict=True):
            alm = transforms.windowed(pieces, self.lmax, block, window, self.dtype)
            leg[..., slice(*block)] = transforms.alm_to_leg(
                alm, self.nside, self.lmax, self.top, block, self.plan.threads, self.spin
            )

    def write_pixels(self, leg: Leg, write: Writer, pixels: Span) -> None:
        for chunk, values in self.pixel_chunks(leg, pixels):
            write(chunk, values)

    def pixel_chunks(self, leg: Leg, pixels: Span) -> Iterator[tuple[Span, np.ndarray]]:
        def pixels_of(rings: Span) -> Iterator[np.ndarray]:
            rows = leg[..., slice(*rings), :]
            for part in _aligned(rings, self.rings_in_chunk):
                part_leg = rows[..., part[0] - rings[0] : part[1] - rings[0], :]
                yield transforms.leg_to_pixels(part_leg, self.nside, part, self.plan.threads)

        geometry, chunks = rings_of(self.nside), _aligned(pixels, self.plan.pixel_chunk)
        rings = geometry.covering(pixels)
        blocks = [rings] if isinstance(leg, np.ndarray) else _aligned(rings, self.plan.ring_block)
        stream = itertools.chain.from_iterable(map(pixels_of, blocks))
        return zip(chunks, _recut(stream, geometry.pixels_of(rings)[0], chunks), strict=True)
