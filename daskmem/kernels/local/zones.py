"""Dividing a band's sky into soft cells, by how bright the foregrounds are and by their colour.

Both come from differences of channels, which hold none of the field that is sought, so they cannot bias it.
A pixel's `zone` runs from 0, the brightest, to zones - 1. Its `tint` runs from 0, where the highest
frequencies stand out, to 1, where the lowest do. Its shares of the cells (zone, 2) are bilinear in those.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskmem.kernels.jit import helper, kernel
from daskmem.kernels.linear import split_by_response, whitener
from daskmem.kernels.simd import FOLDED_LANES, LANES, Vec, aligned_zeros, fold, folded_vectors, vectors
from daskmem.kernels.sphere.modes import spans

_TINT_WIDTH = 1.5  # in standard deviations of a zone's colour
_BLOCK = 2**13  # pixels that stay in the cache


class Division(NamedTuple):
    zones: int
    brighter: tuple[float, ...]  # the share of the sky that is brighter than each of five zones' centres
    smoothing: float  # the FWHM in radians over which levels are taken, times the band's highest l


# By spin. Chance costs B little, so its faint sky can be divided more finely.
DIVISIONS = {
    0: Division(5, (0.003, 0.02, 0.1, 0.3, 0.7), 10),
    2: Division(8, (0.01, 0.1, 0.3, 0.55, 0.85), 16),
}


def difference_filters(
    sample: np.ndarray, seen: np.ndarray, response: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Mixes (2 channel - 2, channel) that whiten differences on the fainter half of the sky.

    First those of all channels, then of the lower half of the frequencies, then of the upper.
    `sample` (channel, run, pixel) holds runs of neighbours, and `seen` (run, pixel) their weights.
    """
    count, sample = len(response), sample.astype(float)
    seen_runs = seen.sum(axis=1)
    faint = seen_runs > 0

    def whitening(channels: slice) -> np.ndarray:
        rows = np.eye(count)[channels]
        if len(rows) < 2:
            return np.empty((0, count))
        rows = split_by_response(response[channels], noise[channels])[1] @ rows
        return whitener(rows @ covariance @ rows.T) @ rows

    for _ in range(3):
        values, weight = sample[:, faint].reshape(count, -1), seen[faint].ravel()
        covariance = (values * weight) @ values.T / max(weight.sum(), 1e-30) + 1e-3 * np.diag(noise)
        level = np.log(
            np.sum(np.tensordot(whitening(slice(None)), sample, 1) ** 2, axis=0) + max(count - 1, 1)
        )
        level = np.sum(level * seen, axis=1) / np.maximum(seen_runs, 1e-30)
        faint = (seen_runs > 0) & (level <= _quantiles(level[seen_runs > 0], 0.5))
    middle = (count - 1) // 2
    return np.vstack([whitening(slice(None)), whitening(slice(middle + 1)), whitening(slice(middle, None))])


def brightness_and_colour(maps: np.ndarray, filters: np.ndarray) -> np.ndarray:
    """(2, pixel) before smoothing, from band maps (channel, pixel): logarithms of the differences' power."""
    count = len(maps) - 1
    groups = np.repeat(np.eye(3, dtype=np.float32), [count, count // 2, count - count // 2], axis=1)
    floors, filters = np.maximum(groups.sum(axis=1, keepdims=True), 1), filters.astype(np.float32)
    levels = np.empty((2, maps.shape[1]), np.float32)
    for start, stop in spans(maps.shape[1], _BLOCK):
        power = np.square(np.clip(filters @ maps[:, start:stop], -1e18, 1e18))
        whole, low, high = np.log(groups @ power + floors)
        levels[0, start:stop], levels[1, start:stop] = whole, low - high
    return levels


@dataclass(frozen=True)
class Zoning:
    """The brightness at each zone's centre, and the mean and the spread of its colour: all (zone)."""

    brightness: np.ndarray
    colour: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, levels: np.ndarray, division: Division) -> "Zoning":
        """From a sample (2, pixel) of the smoothed brightness and colour."""
        zones, nodes, _ = division
        steps = np.linspace(len(nodes) - 1, 0, zones)[::-1]
        brighter = np.exp(np.interp(steps, np.arange(len(nodes)), np.log(nodes)))
        centres = _quantiles(levels[0], 1 - brighter) - 1e-3 * np.arange(zones)  # apart, even on a blank sky
        zone = np.interp(-levels[0], -centres, np.arange(zones))
        shares = np.clip(1 - np.abs(zone - np.arange(zones)[:, None]), 0, 1)
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-30)
        mean = shares @ levels[1]
        return cls(centres, mean, np.sqrt(np.sum(shares * (levels[1] - mean[:, None]) ** 2, axis=1)) + 1e-3)

    def places(self, levels: np.ndarray) -> np.ndarray:
        """The zone and the tint (2, pixel) for this smoothed brightness and colour."""
        places = np.zeros(levels.shape, np.float32)
        if len(self.brightness) > 1:
            _place(levels, self.brightness, self.colour, self.spread * _TINT_WIDTH, places)
        return places


def cell_sums(maps: np.ndarray, places: np.ndarray, seen: np.ndarray, zones: int) -> np.ndarray:
    """For each cell (zone, 2), the sums of share x (each pair of channels' product, 1, and share)."""
    sums = aligned_zeros(2 * zones + 2, len(maps) * (len(maps) + 1) // 2 + 2, FOLDED_LANES)
    _accumulate(maps, places, seen, aligned_zeros(zones, 4 + len(maps), LANES), sums)
    return sums[:-2].sum(axis=2).reshape(zones, 2, -1)


def unpacked(sums: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of `cell_sums`: the covariances (zone, 2, channel, channel), and the pixels that count in each."""
    total, square = (np.maximum(sums[..., i], 1e-100) for i in (-2, -1))
    rows, columns = np.tril_indices(count)
    covariance = np.empty((*total.shape, count, count))
    covariance[..., rows, columns] = covariance[..., columns, rows] = sums[..., :-2] / total[..., None]
    return covariance, total**2 / square


def cell_shares(places: np.ndarray, zones: int) -> np.ndarray:
    """(zone, 2, pixel)."""
    by_zone = np.clip(1 - np.abs(places[0] - np.arange(zones)[:, None]), 0, 1)
    return by_zone[:, None] * np.array([1 - places[1], places[1]])


def at_places(table: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Values by cell (zone, 2, ...), as (..., pixel)."""
    values = np.empty((table[0, 0].size, places.shape[1]))
    _look_up(np.ascontiguousarray(places), _with_spare_zone(table), values)
    return values.reshape(*table.shape[2:], -1)


def weighted_sum(maps: np.ndarray, places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(pixel): the band maps (channel, pixel) under the weights of their cells (zone, 2, channel)."""
    total = np.empty(maps.shape[1], np.float32)
    _weigh(maps, places, _with_spare_zone(weights), total)
    return total


def add_weighted(values: np.ndarray, places: np.ndarray, weights: np.ndarray, total: np.ndarray) -> None:
    """One channel's term of `weighted_sum`, added to `total` (pixel). `weights` are (zone, 2)."""
    _add(values, places[0], places[1], _with_spare_zone(weights).ravel(), total)


def _with_spare_zone(table: np.ndarray) -> np.ndarray:
    """As (cell, any), so that the last zone has a next one too."""
    return np.concatenate([table, table[-1:]]).reshape(2 * len(table) + 2, -1)


def _quantiles(values: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
    return np.asarray(np.quantile(values if len(values) else [0.0], shares))


@kernel
def _place(
    levels: np.ndarray, brightness: np.ndarray, colour: np.ndarray, width: np.ndarray, places: np.ndarray
) -> None:
    for p in range(levels.shape[1]):
        z = 0
        while z < len(brightness) - 2 and levels[0, p] < brightness[z + 1]:
            z += 1
        part = min(max((brightness[z] - levels[0, p]) / (brightness[z] - brightness[z + 1]), 0.0), 1.0)
        mean, scale = (
            colour[z] + part * (colour[z + 1] - colour[z]),
            width[z] + part * (width[z + 1] - width[z]),
        )
        places[0, p] = z + part
        places[1, p] = min(max(0.5 + (levels[1, p] - mean) / scale, 0.0), 1.0)


@helper
def _add_products(queue: Vec, sums: Vec, zone: int) -> None:
    """Of LANES pixels between this zone and the next: their shares of four cells, then their values."""
    for corner in range(4):
        share, cell, n = queue[corner], 2 * zone + corner, 0
        for i in range(4, len(queue)):
            weighted = share * queue[i]
            for j in range(4, i + 1):
                sums[cell, n] += fold(weighted * queue[j])
                n += 1
        sums[cell, n] += fold(share)
        sums[cell, n + 1] += fold(share * share)


@kernel
def _accumulate(
    maps: np.ndarray, places: np.ndarray, seen: np.ndarray, queues: np.ndarray, sums: np.ndarray
) -> None:
    """Pixels wait in their zone's queue until it is full. `sums` has a spare zone, which gets nothing."""
    waiting, in_lanes, totals = np.zeros(len(queues), np.uint32), vectors(queues), folded_vectors(sums)
    for p in range(maps.shape[1]):
        if seen[p] > 0:
            z = np.uint32(places[0, p])
            part, tint, lane = np.float64(places[0, p]) - z, np.float64(places[1, p]), waiting[z]
            here, beyond = seen[p] * (1 - part), seen[p] * part
            queues[z, 0, lane], queues[z, 1, lane] = here * (1 - tint), here * tint
            queues[z, 2, lane], queues[z, 3, lane] = beyond * (1 - tint), beyond * tint
            for i in range(len(maps)):
                queues[z, 4 + i, lane] = maps[i, p]
            waiting[z] = (lane + 1) % LANES
            if not waiting[z]:
                _add_products(in_lanes[z], totals, z)
    for zone in range(len(queues)):
        queues[zone, :4, waiting[zone] :] = 0
        _add_products(in_lanes[zone], totals, zone)


@kernel
def _weigh(maps: np.ndarray, places: np.ndarray, weights: np.ndarray, total: np.ndarray) -> None:
    for p in range(maps.shape[1]):
        z = int(places[0, p])
        a = b = c = d = 0.0
        for i in range(len(maps)):
            value = np.float64(maps[i, p])
            a += weights[2 * z, i] * value
            b += weights[2 * z + 1, i] * value
            c += weights[2 * z + 2, i] * value
            d += weights[2 * z + 3, i] * value
        part, tint = np.float64(places[0, p]) - z, np.float64(places[1, p])
        total[p] = (1 - part) * (a + tint * (b - a)) + part * (c + tint * (d - c))


@kernel
def _add(
    values: np.ndarray, zone: np.ndarray, tint: np.ndarray, weights: np.ndarray, total: np.ndarray
) -> None:
    for p in range(len(values)):
        z = np.uint32(zone[p])
        part = np.float64(zone[p]) - z
        a, b, c, d = weights[2 * z], weights[2 * z + 1], weights[2 * z + 2], weights[2 * z + 3]
        total[p] += values[p] * ((1 - part) * (a + tint[p] * (b - a)) + part * (c + tint[p] * (d - c)))


@kernel
def _look_up(places: np.ndarray, table: np.ndarray, values: np.ndarray) -> None:
    for p in range(places.shape[1]):
        z = np.uint32(places[0, p])
        part, tint = np.float64(places[0, p]) - z, np.float64(places[1, p])
        a, b, c, d = (1 - part) * (1 - tint), (1 - part) * tint, part * (1 - tint), part * tint
        for i in range(len(values)):
            here = a * table[2 * z, i] + b * table[2 * z + 1, i]
            values[i, p] = here + c * table[2 * z + 2, i] + d * table[2 * z + 3, i]
