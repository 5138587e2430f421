"""The hit map of the paper's scan: a spinning satellite whose axis nods about the ecliptic."""

from functools import lru_cache

import ducc0
import numpy as np

from daskmem.kernels.rings import containing_pixels

OPENING_DEGREES = 85.0  # between the spin axis and the line of sight
_NOD_DEGREES, _NODS = 7.0, 4
_FINEST_NSIDE = 128  # the pattern has no finer structure
_SAMPLES = 40  # steps round the year, and round each spin, for each unit of nside


def _turn(axis: int, degrees: float) -> np.ndarray:
    """To coordinates that are turned about an axis."""
    i, j = (axis + 1) % 3, (axis + 2) % 3
    matrix, angle = np.eye(3), np.radians(degrees)
    matrix[i, i] = matrix[j, j] = np.cos(angle)
    matrix[i, j], matrix[j, i] = np.sin(angle), -np.sin(angle)
    return matrix


# Through equatorial J2000: the obliquity; then the Galactic pole's RA and Dec, and the celestial pole's l.
ECLIPTIC_TO_GALACTIC = (
    _turn(2, 180 - 122.93192) @ _turn(1, 90 - 27.12825) @ _turn(2, 192.85948) @ _turn(0, -23.43928)
)


def hit_map(nside: int, opening_degrees: float = OPENING_DEGREES) -> np.ndarray:
    """Samples (pixel) in a year, in Galactic coordinates, relative to their mean."""
    counted = min(max(nside, 16), _FINEST_NSIDE)
    hits = _count_hits(counted, opening_degrees)
    if nside < counted:
        hits = np.bincount(containing_pixels(counted, (0, len(hits)), nside), hits)
    elif nside > counted:
        hits = hits[_parents(nside, counted)]
    return hits / hits.mean()


@lru_cache(maxsize=1)
def _parents(nside: int, coarser: int) -> np.ndarray:
    return containing_pixels(nside, (0, 12 * nside**2), coarser).astype(np.int32)


@lru_cache(maxsize=16)
def _count_hits(nside: int, opening_degrees: float) -> np.ndarray:
    steps = _SAMPLES * min(nside, 96)
    angles = 2 * np.pi * (np.arange(steps) + 0.5) / steps
    opening = np.radians(opening_degrees)
    circle = np.column_stack(
        [np.full(steps, np.cos(opening)), np.sin(opening) * np.cos(angles), np.sin(opening) * np.sin(angles)]
    )
    grid, hits = ducc0.healpix.Healpix_Base(nside, "RING"), np.zeros(12 * nside**2)
    for longitude in angles:
        latitude = _NOD_DEGREES * np.sin(_NODS * longitude)
        to_satellite = _turn(1, -latitude) @ _turn(2, np.degrees(longitude))
        np.add.at(hits, grid.vec2pix(circle @ (to_satellite @ ECLIPTIC_TO_GALACTIC.T)), 1.0)
    return hits
