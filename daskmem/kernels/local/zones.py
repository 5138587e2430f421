"""Divide a band's sky into overlapping regions, by the brightness and the colour of the foregrounds.

A zone is a class of brightness, and a tint is one of two classes of colour. A cell is one tint of one zone.
Brightness and colour both come from differences of channels, which hold none of the field that is sought, so
they cannot bias it.

A pixel's place is two real numbers. Its zone coordinate Z runs from 0, the brightest, to zones - 1. Its tint
coordinate t runs from 0, where the highest frequencies stand out, to 1, where the lowest do. The pixel's
shares of the two cells of zone k are

    s_k0 = (1 - t) max(1 - |Z - k|, 0),    s_k1 = t max(1 - |Z - k|, 0)

They add up to 1 over all the cells. The method is the project's own (docs/local.md, "Cells").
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
    """The number of zones, where they are centred, and how much the brightness and colour are smoothed."""

    zones: int
    brighter: tuple[float, ...]  # the share of the sky that is brighter than each of five zones' centres
    smoothing: float  # the FWHM in radians over which levels are taken, times the band's highest l


# By spin. Chance correlation with the faint CMB costs B little, so its faint sky can be divided more finely.
DIVISIONS = {
    0: Division(5, (0.003, 0.02, 0.1, 0.3, 0.7), 10),
    2: Division(8, (0.01, 0.1, 0.3, 0.55, 0.85), 16),
}


def difference_filters(
    sample: np.ndarray, seen: np.ndarray, response: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return combinations F (2 channel - 2, channel) that are whitened differences of the channels.

        F r = 0,    F Sigma F^T = 1 within each of three groups of rows

    r is the field's `response` (channel), and Sigma is the band maps' covariance on the fainter half of the
    sky. The groups use all the channels, the lower half of the frequencies, and the upper half.

    `sample` (channel, run, pixel) holds runs of neighbouring pixels, and `seen` (run, pixel) their weights.
    `noise` (channel) is the maps' noise variance.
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
    """Return the brightness and the colour (2, pixel) of band `maps` (channel, pixel), before smoothing.

        brightness = ln P_all,    colour = ln(P_low / P_high),    P = sum_i z_i^2 + max(k, 1)

    z are the k differences in one group of `filters`, which are from `difference_filters`.
    """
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
        """Place the zones at quantiles of `levels`, a sample (2, pixel) of smoothed brightness and colour."""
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
        """Return Z and t (2, pixel) for `levels`, the smoothed brightness and colour (2, pixel).

        Z is linear in the brightness between the zones' centres, and

            t = clip(1/2 + (colour - mean) / (_TINT_WIDTH spread), 0, 1)

        The colour's mean and spread are interpolated to Z. With a single zone, Z = t = 0.
        """
        places = np.zeros(levels.shape, np.float32)
        if len(self.brightness) > 1:
            _place(levels, self.brightness, self.colour, self.spread * _TINT_WIDTH, places)
        return places


def cell_sums(maps: np.ndarray, places: np.ndarray, seen: np.ndarray, zones: int) -> np.ndarray:
    """Return the sums over pixels (zone, tint, any) from which `unpacked` makes each cell's covariance.

        sum s x_c x_d  for each pair of channels d <= c,    then sum s,    then sum s^2

    x is `maps` (channel, pixel). s is a pixel's share of the cell, from `places` (2, pixel), times its weight
    in `seen` (pixel). Sums from different spans of pixels add up.
    """
    sums = aligned_zeros(2 * zones + 2, len(maps) * (len(maps) + 1) // 2 + 2, FOLDED_LANES)
    _accumulate(maps, places, seen, aligned_zeros(zones, 4 + len(maps), LANES), sums)
    return sums[:-2].sum(axis=2).reshape(zones, 2, -1)


def unpacked(sums: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Turn `cell_sums` of `count` channels into each cell's covariance and effective number of pixels.

        covariance_cd = sum s x_c x_d / sum s,    pixels = (sum s)^2 / sum s^2

    The results are (zone, tint, channel, channel) and (zone, tint).
    """
    total, square = (np.maximum(sums[..., i], 1e-100) for i in (-2, -1))
    rows, columns = np.tril_indices(count)
    covariance = np.empty((*total.shape, count, count))
    covariance[..., rows, columns] = covariance[..., columns, rows] = sums[..., :-2] / total[..., None]
    return covariance, total**2 / square


def cell_shares(places: np.ndarray, zones: int) -> np.ndarray:
    """Return each pixel's shares s (zone, tint, pixel), from its `places` (2, pixel)."""
    by_zone = np.clip(1 - np.abs(places[0] - np.arange(zones)[:, None]), 0, 1)
    return by_zone[:, None] * np.array([1 - places[1], places[1]])


def at_places(table: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Interpolate a `table` of values by cell (zone, tint, ...) to pixels (..., pixel), by their shares."""
    values = np.empty((table[0, 0].size, places.shape[1]))
    _look_up(np.ascontiguousarray(places), _with_spare_zone(table), values)
    return values.reshape(*table.shape[2:], -1)


def weighted_sum(maps: np.ndarray, places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Combine the band maps into one map (pixel), each pixel with the weights of its cells.

        sum_cells s_cell sum_channels v_cell,c x_c

    x is `maps` (channel, pixel), v is `weights` (zone, tint, channel), and the shares s follow from `places`.
    """
    total = np.empty(maps.shape[1], np.float32)
    _weigh(maps, places, _with_spare_zone(weights), total)
    return total


def add_weighted(values: np.ndarray, places: np.ndarray, weights: np.ndarray, total: np.ndarray) -> None:
    """One channel's term of `weighted_sum`, added to `total` (pixel). `weights` are (zone, 2)."""
    _add(values, places[0], places[1], _with_spare_zone(weights).ravel(), total)


def _with_spare_zone(table: np.ndarray) -> np.ndarray:
    """Reshape to (cell, any) and repeat the last zone, so that every zone has a next one."""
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
    """Add LANES pixels that lie between this zone and the next to the `sums` of those four cells.

    `queue` holds the pixels' four shares, and then their value in each channel.
    """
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
