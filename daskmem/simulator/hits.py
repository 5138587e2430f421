"""Hit maps: the paper's scan, by a spinning satellite whose axis nods about the ecliptic; and a patch."""

from functools import lru_cache

import numpy as np

from daskmem.io.maps.frames import rotation
from daskmem.kernels.sphere.rings import containing_pixels, directions

OPENING_DEGREES = 85.0  # between the spin axis and the line of sight
_NOD_DEGREES, _NODS = 7.0, 4
_PATCH_CENTRE, _PATCH_AREA = (260.0, -68.0), 0.22
_GROUND_CENTRE, _GROUND_AREA, _GROUND_RIM = (280.0, -35.0), 0.2, np.radians(2)
_FEWEST_HITS = 0.02  # of the usual, in a pixel that is seen at all
_FINEST_NSIDE = 128  # the pattern has no finer structure
_SAMPLES = 40  # steps round the year, and round each spin, for each unit of nside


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
    import healpy

    steps = _SAMPLES * min(nside, 96)
    angles = 2 * np.pi * (np.arange(steps) + 0.5) / steps
    opening = np.radians(opening_degrees)
    circle = np.column_stack(
        [np.full(steps, np.cos(opening)), np.sin(opening) * np.cos(angles), np.sin(opening) * np.sin(angles)]
    )
    hits, to_galactic = np.zeros(12 * nside**2), rotation("E", "G")
    for longitude in np.degrees(angles):
        spin_axis = longitude, _NOD_DEGREES * np.sin(_NODS * np.radians(longitude))
        to_satellite = np.asarray(healpy.Rotator(rot=spin_axis).mat)
        np.add.at(hits, healpy.vec2pix(nside, *to_galactic @ to_satellite.T @ circle.T), 1.0)
    return hits


def patch_hits(nside: int) -> np.ndarray:
    """A ground survey: 22% of the sky, round the southern Galactic pole, fading to nothing at its rim."""
    import healpy

    cosine = directions(nside, (0, 12 * nside**2)) @ healpy.ang2vec(*_PATCH_CENTRE, lonlat=True)
    return np.clip(1 - (1 - cosine) / (2 * _PATCH_AREA), 0, None) ** 2


def ground_hits(nside: int) -> np.ndarray:
    """A large telescope's: a fifth of the sky, across the plane, and even but for its last 2 degrees."""
    import healpy

    cosine = directions(nside, (0, 12 * nside**2)) @ healpy.ang2vec(*_GROUND_CENTRE, lonlat=True)
    inside = np.arccos(1 - 2 * _GROUND_AREA) - np.arccos(cosine.clip(-1, 1))
    return np.clip(inside / _GROUND_RIM, _FEWEST_HITS, 1) * (inside > 0)
