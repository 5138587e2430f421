"""The work of a transform's tasks: chunks of pixels or of modes stream in and out of `leg` (ring, m)."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from threading import get_ident
from typing import Any

import numpy as np

from daskmem.engine.plan import Plan
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import Axis, Layout
from daskmem.kernels.sphere import transforms
from daskmem.kernels.sphere.modes import Span, first_mode, mode_count, modes_of_orders, orders_covering
from daskmem.kernels.sphere.ring_ffts import leg_to_pixels, pixels_to_leg
from daskmem.kernels.sphere.rings import Caps, pixel_area, rings_of
from daskmem.kernels.sphere.spin import leading

Reader = Callable[[Span], np.ndarray]
Writer = Callable[[Span, np.ndarray], None]
Weigher = Callable[[Span, np.ndarray], np.ndarray]  # it leaves the values that it is given as they are

_under_way: set[int] = set()  # the threads that are in a whole transform


@contextmanager
def _counted() -> Iterator[None]:
    _under_way.add(get_ident())
    try:
        yield
    finally:
        _under_way.discard(get_ident())


def read_rows(readers: Sequence[Reader], modes: Span) -> np.ndarray:
    rows = np.empty((len(readers), modes[1] - modes[0]), complex)
    for row, read in zip(rows, readers, strict=True):
        row[:] = read(modes)
    return rows


def all_parts(readers: Sequence[Reader]) -> Reader:
    """One reader from those of each part, as a transform wants it."""
    return partial(read_rows, readers) if len(readers) > 1 else readers[0]


def _aligned(span: Span, size: int) -> list[Span]:
    """Cut a span at the multiples of `size`."""
    edges = [span[0], *range(span[0] - span[0] % size + size, span[1], size), span[1]]
    return list(itertools.pairwise(edges))


def _within(part: Span, whole: Span) -> slice:
    return slice(part[0] - whole[0], part[1] - whole[0])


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
class Transform:
    """Whole, with `leg` in memory; or blocked: many tasks, which meet in a stored one."""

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
    def threads(self) -> int:
        """Its share of the plan's, which grows as the other transforms of this process end."""
        return -(-self.plan.threads // max(len(_under_way), 1))

    @property
    def rings_in_chunk(self) -> int:
        return max(self.plan.pixel_chunk // (4 * self.nside), 1)

    @property
    def leg_layout(self) -> Layout:
        axes = Axis("ring", self.rings, self.plan.ring_block), Axis("m", self.top + 1, self.plan.order_block)
        return Layout(self.dtype, (Axis("stokes", 2), *axes) if self.spin else axes)

    @property
    def caps(self) -> Caps | None:
        """If a whole transform takes both through their FFTs together. A single chunk does so anyway."""
        return Caps(self.nside) if self.top >= self.nside > 1 and self.rings > self.rings_in_chunk else None

    def empty_leg(self, rings: int, orders: int) -> np.ndarray:
        return np.empty((*leading(self.spin), rings, orders), self.dtype)

    @_counted()
    def analyse(self, read: Reader, write: Writer) -> None:
        self._analyse_through(self.empty_leg(self.rings, self.top + 1), read, write)

    @_counted()
    def synthesise(self, read: Reader, window: np.ndarray, write: Writer) -> None:
        for chunk, values in self._all_pixels(self._columns(read, (0, self.top + 1), window)):
            write(chunk, values)

    @_counted()
    def there_and_back(self, read: Reader, weigh: Weigher, write: Writer) -> float:
        """Each ring of `leg` is filled again just after its pixels have been made."""
        leg, overlaps = self._columns(read, (0, self.top + 1), np.ones(self.top + 1)), []
        chunks = self._all_pixels(leg)

        def weighed(pixels: Span) -> np.ndarray:
            _, values = next(chunks)
            overlaps.append(np.vdot(values, result := weigh(pixels, values)))
            return result

        self._analyse_through(leg, weighed, write)
        return pixel_area(self.nside) * sum(overlaps)

    def fill_rings(self, read: Reader, leg: StoredArray, rings: Span) -> None:
        rows = self.empty_leg(rings[1] - rings[0], self.top + 1)
        self.fill_rows(read, rows, rings)
        leg[..., slice(*rings), :] = rows

    def fill_orders(self, read: Reader, leg: StoredArray, orders: Span, window: np.ndarray) -> None:
        leg[..., slice(*orders)] = self._columns(read, orders, window)

    def write_pixels(self, leg: StoredArray, write: Writer, pixels: Span) -> None:
        geometry, chunks = rings_of(self.nside), _aligned(pixels, self.plan.pixel_chunk)
        rings = geometry.covering(pixels)
        stream = itertools.chain.from_iterable(
            self._pixels_of(leg[..., slice(*block), :], block)
            for block in _aligned(rings, self.plan.ring_block)
        )
        for chunk, values in zip(chunks, _recut(stream, geometry.pixels_of(rings)[0], chunks), strict=True):
            write(chunk, values)

    def write_modes(self, leg: np.ndarray | StoredArray, write: Writer, modes: Span) -> None:
        def alm_of(orders: Span) -> np.ndarray:
            start, stop = modes_of_orders(self.lmax, orders)
            if orders[0] > self.top:
                return np.zeros((*leading(self.spin), stop - start), complex)
            kept = orders[0], min(orders[1], self.top + 1)
            alm = self.to_alm(leg[..., slice(*kept)], kept)
            if kept == orders:
                return alm
            return np.concatenate([alm, np.zeros((*alm.shape[:-1], stop - start - alm.shape[-1]))], axis=-1)

        orders, chunks = orders_covering(self.lmax, modes), _aligned(modes, self.plan.mode_chunk)
        stream = map(alm_of, _aligned(orders, self.plan.order_block))
        for chunk, alm in zip(chunks, _recut(stream, first_mode(self.lmax, orders[0]), chunks), strict=True):
            write(chunk, alm)

    def to_alm(self, columns: np.ndarray, orders: Span) -> np.ndarray:
        return transforms.leg_to_alm(
            columns, self.nside, self.lmax, self.top, orders, self.threads, self.spin
        )

    def to_leg(self, alm: np.ndarray, orders: Span, columns: np.ndarray) -> None:
        transforms.fill_leg(alm, self.nside, self.lmax, self.top, orders, self.threads, self.spin, columns)

    def _analyse_through(self, leg: np.ndarray, read: Reader, write: Writer) -> None:
        self._fill_all_rings(read, leg)
        self.write_modes(leg, write, (0, mode_count(self.lmax)))

    def _fill_all_rings(self, read: Reader, leg: np.ndarray) -> None:
        if not (caps := self.caps):
            self.fill_rows(read, leg, (0, self.rings))
            return
        held = np.empty((*leading(self.spin), caps.pixels), leg.real.dtype)
        for block, values in self._ring_blocks(read, (0, self.rings), *caps.belt):
            if place := caps.place_of(block):
                held[..., place] = values
            else:
                pixels_to_leg(values, self.nside, block, leg[..., slice(*block), :], self.threads)
        pixels_to_leg(held, self.nside, caps.rings, leg, self.threads)

    def fill_rows(self, read: Reader, rows: np.ndarray, rings: Span) -> None:
        for block, values in self._ring_blocks(read, rings):
            pixels_to_leg(values, self.nside, block, rows[..., _within(block, rings), :], self.threads)

    def _ring_blocks(self, read: Reader, rings: Span, *edges: int) -> Iterator[tuple[Span, np.ndarray]]:
        """Blocks of whole rings, none of which straddles the `edges`, with their pixels."""
        geometry = rings_of(self.nside)
        chunks = _aligned(geometry.pixels_of(rings), self.plan.pixel_chunk)
        # A ring that two chunks share is a block by itself, so that no other has to be copied.
        shared = (ring for _, stop in chunks[:-1] for ring in geometry.covering((stop, stop + 1)))
        blocks = list(itertools.pairwise(sorted({*rings, *shared, *edges})))
        stream = _recut(map(read, chunks), chunks[0][0], [geometry.pixels_of(block) for block in blocks])
        return zip(blocks, stream, strict=True)

    def _columns(self, read: Reader, orders: Span, window: np.ndarray) -> np.ndarray:
        """`leg` for these m."""
        modes, blocks = modes_of_orders(self.lmax, orders), _aligned(orders, self.plan.order_block)
        stream = map(read, _aligned(modes, self.plan.mode_chunk))
        wanted = [modes_of_orders(self.lmax, block) for block in blocks]
        leg = self.empty_leg(self.rings, orders[1] - orders[0])
        for block, pieces in zip(blocks, _regroup(stream, modes[0], wanted), strict=True):
            alm = transforms.windowed(pieces, self.lmax, block, window, self.dtype)
            self.to_leg(alm, block, leg[..., _within(block, orders)])
        return leg

    def _all_pixels(self, leg: np.ndarray) -> Iterator[tuple[Span, np.ndarray]]:
        if caps := self.caps:
            north, south = np.split(leg_to_pixels(leg, self.nside, caps.rings, self.threads), 2, axis=-1)
            belt = self._pixels_of(leg[..., slice(*caps.belt), :], caps.belt)
            stream: Iterator[np.ndarray] = itertools.chain([north], belt, [south])
        else:
            stream = self._pixels_of(leg, (0, self.rings))
        chunks = self.plan.pixel_spans(self.nside)
        return zip(chunks, _recut(stream, 0, chunks), strict=True)

    def _pixels_of(self, rows: np.ndarray, rings: Span) -> Iterator[np.ndarray]:
        for part in _aligned(rings, self.rings_in_chunk):
            yield leg_to_pixels(rows[..., _within(part, rings), :], self.nside, part, self.threads)
