"""The nodes at which powers are fitted: the centres of a coarse HEALPix grid.

Between them all is interpolated bilinearly, so that no weight jumps. A node learns from the pixels that it
serves, with those same weights.
"""

import math
from typing import NamedTuple

import numpy as np

from daskmem.kernels.jit import kernel
from daskmem.kernels.sphere.modes import Span
from daskmem.kernels.sphere.rings import rings_of

_MODES_A_NODE = 25
FINEST_NSIDE = 32  # of the nodes


def node_nside(modes: float) -> int:
    """For a band with that many independent modes on the whole sky."""
    return min(max(round(math.sqrt(modes / _MODES_A_NODE / 12)), 1), FINEST_NSIDE)


class Corners(NamedTuple):
    """The four nodes around each of some pixels, and their weights. Both are (pixel, 4)."""

    nodes: np.ndarray
    weights: np.ndarray

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """From (node, any) to (pixel, any)."""
        return np.sum([self.weights[:, [i]] * values[self.nodes[:, i]] for i in range(4)], axis=0)

    def add_products(self, maps: np.ndarray, seen: np.ndarray, sums: np.ndarray, total: np.ndarray) -> None:
        """To `sums` (node, row, row), add the lower triangle of seen x x^T, for x = `maps` (row, pixel).

        To `total` (node), add `seen` (pixel) itself.
        """
        _add_products(self.nodes, self.weights, maps, seen, sums, total)

    def sums(self, values: np.ndarray, count: int) -> np.ndarray:
        """From (pixel) to (node)."""
        return np.bincount(self.nodes.ravel(), (self.weights * values[:, None]).ravel(), count)


def corners(of_nodes: int, nside: int, pixels: Span) -> Corners:
    """For these pixels, among the nodes whose nside is `of_nodes`. They are healpy's `get_interp_weights`."""
    fine, coarse, count = rings_of(nside), rings_of(of_nodes), pixels[1] - pixels[0]
    found = Corners(np.empty((count, 4), np.int32), np.empty((count, 4), np.float32))
    grids = ((own.theta, own.phi0, own.start) for own in (fine, coarse))
    _find_corners(*grids, *fine.covering(pixels), pixels[0], *found)
    return found


Grid = tuple[np.ndarray, np.ndarray, np.ndarray]  # by ring: theta, its first pixel's phi, and that pixel


@kernel
def _find_corners(
    fine: Grid, coarse: Grid, first: int, stop: int, offset: int, nodes: np.ndarray, weights: np.ndarray
) -> None:
    (theta, phi0, start), (node_theta, node_phi0, node_start) = fine, coarse
    below, last = 0, len(node_theta) - 1
    for ring in range(first, stop):
        while below <= last and node_theta[below] < theta[ring]:
            below += 1
        north = node_theta[below - 1] if below > 0 else 0.0
        south = node_theta[below] if below <= last else math.pi
        for side in range(2):
            share = (theta[ring] - north if side else south - theta[ring]) / (south - north)
            own = min(max(below - 1 + side, 0), last)
            size = np.uint32(node_start[own + 1] - node_start[own])
            # A pole has the mean of its ring's four nodes. This side takes the two that are further away.
            is_pole, is_beside_pole = own != below - 1 + side, below in (0, last + 1)
            origin = (phi0[ring] - node_phi0[own]) / (2 * math.pi) * size + size
            step = size / (start[ring + 1] - start[ring])
            for pixel in range(max(start[ring], offset), min(start[ring + 1], offset + len(nodes))):
                place = origin + step * (pixel - start[ring])
                west = int(place)
                for east in range(2):
                    weight = share * (place - west if east else 1 + west - place)
                    weight = share / 4 if is_pole else weight + is_beside_pole * (1 - share) / 4
                    nodes[pixel - offset, 2 * side + east] = (
                        node_start[own] + np.uint32(west + east + 2 * is_pole) % size
                    )
                    weights[pixel - offset, 2 * side + east] = weight


@kernel
def _add_products(
    nodes: np.ndarray,
    weights: np.ndarray,
    maps: np.ndarray,
    seen: np.ndarray,
    sums: np.ndarray,
    total: np.ndarray,
) -> None:
    for pixel in range(len(nodes)):
        for corner in range(4):
            total[nodes[pixel, corner]] += np.float64(seen[pixel]) * weights[pixel, corner]
        for i in range(len(maps)):
            for j in range(i + 1):
                product = np.float64(seen[pixel]) * maps[i, pixel] * maps[j, pixel]
                for corner in range(4):
                    sums[nodes[pixel, corner], i, j] += weights[pixel, corner] * product
