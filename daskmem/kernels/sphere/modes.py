"""Index arithmetic for alm in healpy's order: m = 0..lmax, and within each m, l = m..lmax."""

import math
from typing import TypeVar

import numpy as np

Span = tuple[int, int]  # start and stop, as in a slice
_Orders = TypeVar("_Orders", int, np.ndarray)


def spans(total: int, size: int) -> list[Span]:
    """Cut range(total) into consecutive pieces of `size`."""
    return [(start, min(start + size, total)) for start in range(0, total, size)]


def mode_count(lmax: int) -> int:
    return (lmax + 1) * (lmax + 2) // 2


def lmax_of(count: int) -> int | None:
    """The lmax of a set of `count` modes, if there is one."""
    lmax = (math.isqrt(8 * count + 1) - 3) // 2
    return lmax if count > 0 and mode_count(lmax) == count else None


def first_mode(lmax: int, m: _Orders) -> _Orders:
    """Index of the mode (l = m, m); for m = lmax + 1, the number of modes."""
    return m * (2 * lmax + 3 - m) // 2


def order_of(lmax: int, index: int) -> int:
    """The m of the mode at `index`."""
    following = mode_count(lmax) - 1 - index
    return lmax - (math.isqrt(8 * following + 1) - 1) // 2


def orders_covering(lmax: int, modes: Span) -> Span:
    """The range of m that holds these modes."""
    return order_of(lmax, modes[0]), order_of(lmax, modes[1] - 1) + 1


def modes_of_orders(lmax: int, orders: Span) -> Span:
    return first_mode(lmax, orders[0]), first_mode(lmax, orders[1])


def multipoles(lmax: int, modes: Span) -> np.ndarray:
    """The l of each mode in the span. Those with m = 0 are the first lmax + 1 of the whole set."""
    first, stop = orders_covering(lmax, modes)
    whole = np.concatenate([np.arange(m, lmax + 1) for m in range(first, stop)])
    offset = first_mode(lmax, first)
    return whole[modes[0] - offset : modes[1] - offset]


def runs_of(lmax: int, modes: Span) -> tuple[np.ndarray, np.ndarray]:
    """The span's stretches of modes with one m: their edges in it (run + 1), and each one's first l (run)."""
    first, stop = orders_covering(lmax, modes)
    orders = np.arange(first, stop + 1)
    starts = first_mode(lmax, orders)
    edges = np.clip(starts, *modes)
    return edges - modes[0], (orders + edges - starts)[:-1]


def multipole_of(lmax: int, index: int) -> int:
    m = order_of(lmax, index)
    return index - first_mode(lmax, m) + m


def is_real(lmax: int, modes: Span) -> np.ndarray:
    """Which modes of the span have m = 0."""
    real = np.zeros(modes[1] - modes[0], bool)
    real[: max(lmax + 1 - modes[0], 0)] = True
    return real


def within(lmax: int, modes: Span, top: int) -> tuple[np.ndarray, np.ndarray]:
    """Which modes of the span have l <= top, and their indices in a set of alm that ends at `top`."""
    first, stop = orders_covering(lmax, modes)
    orders = np.arange(first, min(stop, top + 1))
    lengths, starts = top + 1 - orders, first_mode(lmax, orders)
    there = np.arange(lengths.sum()) + first_mode(top, min(first, top + 1))
    here = there + np.repeat(starts - first_mode(top, orders), lengths)
    kept = (here >= modes[0]) & (here < modes[1])
    return here[kept] - modes[0], there[kept]
