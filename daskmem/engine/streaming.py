"""The work of a transform's tasks: chunks of pixels or of modes stream in and out of `leg` (ring, m)."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from threading import get_ident
from typing import Any

import numpy as np

from daskmem.engine.plan import Plan
from daskmem.io.arrays import StoredArray
from daskmem.io.layout import Axis, Layout
from daskmem.kernels import transforms
from daskmem.kernels.modes import (
    Span,
    first_mode,
    mode_count,
    modes_of_orders,
    orders_covering,
)
from daskmem.kernels.ring_ffts import leg_to_pixels, pixels_to_leg
from daskmem.kernels.rings import Caps, pixel_area, rings_of
from daskmem.kernels.spin import leading

Reader = Callable[[Span], np.ndarray]
Writer = Callable[[Span, np.ndarray], None]
Weigher = Callable[[Span, np.ndarray], np.ndarray]  # it leaves the values that it is given as they are
Leg = np.ndarray | StoredArray

_under_way: set[int] = set()  # the threads that are in a whole transform


@contextmanager
def _counted() -> Iterator[None]:
    _under_way.add(get_ident())
    try:
        yield
    finally:
        _under_way.discard(get_ident())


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
class Transform:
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

    def caps(self, leg: Leg) -> Caps | None:
        """If they are held to go through their FFTs together. Those of a single chunk do so anyway."""
        is_worthwhile = self.top >= self.nside > 1 and self.rings > self.rings_in_chunk
        return Caps(self.nside) if isinstance(leg, np.ndarray) and is_worthwhile else None

    def empty_leg(self, rings: int) -> np.ndarray:
        return np.empty((*leading(self.spin), rings, self.top + 1), self.dtype)

    @_counted()
    def analyse(self, read: Reader, write: Writer) -> None:
        leg = self.empty_leg(self.rings)
        self.fill_rings(read, leg, (0, self.rings))
        self.write_modes(leg, write, (0, mode_count(self.lmax)))

    @_counted()
    def synthesise(self, read: Reader, window: np.ndarray, write: Writer) -> None:
        leg = self.empty_leg(self.rings)
        self.fill_orders(read, leg, (0, self.top + 1), window)
        self.write_pixels(leg, write, (0, 12 * self.nside**2))

    @_counted()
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
        geometry, caps = rings_of(self.nside), self.caps(leg)
        block_leg = leg if isinstance(leg, np.ndarray) else self.empty_leg(rings[1] - rings[0])
        chunks = _aligned(geometry.pixels_of(rings), self.plan.pixel_chunk)
        # A ring that two chunks share is a block by itself, so that no other has to be copied.
        shared = (ring for _, stop in chunks[:-1] for ring in geometry.covering((stop, stop + 1)))
        blocks = list(itertools.pairwise(sorted({*rings, *shared, *(caps.belt if caps else ())})))
        stream = _recut(map(read, chunks), chunks[0][0], [geometry.pixels_of(block) for block in blocks])
        held = np.empty((*leading(self.spin), caps.pixels if caps else 0), block_leg.real.dtype)
        for block, values in zip(blocks, stream, strict=True):
            if caps and (place := caps.place_of(block)):
                held[..., place] = values
            else:
                rows = block_leg[..., block[0] - rings[0] : block[1] - rings[0], :]
                pixels_to_leg(values, self.nside, block, rows, self.threads)
        if caps:
            pixels_to_leg(held, self.nside, caps.rings, block_leg, self.threads)
        if block_leg is not leg:
            leg[..., slice(*rings), :] = block_leg

    def write_modes(self, leg: Leg, write: Writer, modes: Span) -> None:
        def alm_of(orders: Span) -> np.ndarray:
            start, stop = modes_of_orders(self.lmax, orders)
            if orders[0] > self.top:
                return np.zeros((*leading(self.spin), stop - start), complex)
            kept = orders[0], min(orders[1], self.top + 1)
            alm = transforms.leg_to_alm(
                leg[..., slice(*kept)], self.nside, self.lmax, self.top, kept, self.threads, self.spin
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
        shape = *leg.shape[:-1], orders[1] - orders[0]
        own = leg if isinstance(leg, np.ndarray) else np.empty(shape, self.dtype)
        for block, pieces in zip(blocks, _regroup(stream, modes[0], wanted), strict=True):
            alm = transforms.windowed(pieces, self.lmax, block, window, self.dtype)
            columns = own[..., block[0] - orders[0] : block[1] - orders[0]]
            transforms.fill_leg(alm, self.nside, self.lmax, self.top, block, self.threads, self.spin, columns)
        if own is not leg:
            leg[..., slice(*orders)] = own

    def write_pixels(self, leg: Leg, write: Writer, pixels: Span) -> None:
        for chunk, values in self.pixel_chunks(leg, pixels):
            write(chunk, values)

    def pixel_chunks(self, leg: Leg, pixels: Span) -> Iterator[tuple[Span, np.ndarray]]:
        def pixels_of(rings: Span) -> Iterator[np.ndarray]:
            rows = leg[..., slice(*rings), :]
            for part in _aligned(rings, self.rings_in_chunk):
                part_leg = rows[..., part[0] - rings[0] : part[1] - rings[0], :]
                yield leg_to_pixels(part_leg, self.nside, part, self.threads)

        geometry, chunks = rings_of(self.nside), _aligned(pixels, self.plan.pixel_chunk)
        rings = geometry.covering(pixels)
        blocks = [rings] if isinstance(leg, np.ndarray) else _aligned(rings, self.plan.ring_block)
        stream = itertools.chain.from_iterable(map(pixels_of, blocks))
        if caps := self.caps(leg):
            north, south = np.split(leg_to_pixels(leg[...], self.nside, caps.rings, self.threads), 2, axis=-1)
            stream = itertools.chain([north], pixels_of(caps.belt), [south])
        return zip(chunks, _recut(stream, geometry.pixels_of(rings)[0], chunks), strict=True)
