"""The few thousand pixels of a map from which the scan judges its level, its dipole and its ordering."""

from functools import lru_cache
from typing import NamedTuple

import ducc0
import numpy as np

from daskmem.io.maps.sources import ArraySource, FileSource, Source
from daskmem.kernels.sphere.rings import containing_pixels, directions, pixel_area
from daskmem.sky.constants import SOLAR_APEX

_SIZE, _TRIPLES, _GLIMPSE_NSIDE = 8192, 2000, 16
_APART_PIXELS, _APART_RADIANS = 1.5, np.radians(0.2)  # at least; far enough for the sky to outweigh the noise
_FEWEST, _DEEP = 30, 25
_SCRAMBLED = 1.4  # how much rougher a map is than it would be in the other ordering
_STRIPED = 2  # the same, for the number of edges in a mask


class Sample(NamedTuple):
    """Numbers of RING pixels, or the values in them."""

    even: np.ndarray
    following: np.ndarray  # the one after each of those
    glimpse: np.ndarray  # in the same directions at any nside
    triples: np.ndarray  # (3, 3, triple): in a short line as read; if it is NESTED instead; if RING instead


@lru_cache(maxsize=8)
def sampled_pixels(nside: int) -> Sample:
    count = 12 * nside**2
    even = np.arange(0, count - 1, count // _SIZE | 1)
    glimpse = containing_pixels(_GLIMPSE_NSIDE, (0, 12 * _GLIMPSE_NSIDE**2), nside)
    if nside < 8 or nside & (nside - 1):
        return Sample(even, even + 1, glimpse, np.empty((3, 3, 0), int))
    grid, random = ducc0.healpix.Healpix_Base(nside, "RING"), np.random.default_rng(0)
    first = random.integers(count, size=_TRIPLES)
    step = np.cross(here := directions(nside, first), random.normal(size=(_TRIPLES, 3)))
    step *= (
        max(_APART_PIXELS * pixel_area(nside) ** 0.5, _APART_RADIANS) / np.linalg.norm(step, axis=1)[:, None]
    )
    near = np.array([grid.vec2pix(here - step), first, grid.vec2pix(here + step)])
    return Sample(even, even + 1, glimpse, np.array([near, grid.ring2nest(near), grid.nest2ring(near)]))


def disorder(triples: np.ndarray) -> list[float] | None:
    """How rough the map is, over what it would be if it were NESTED, and RING. A slope does not count."""
    differences = [d[~np.isnan(d)] for d in np.abs(np.diff(triples, 2, axis=1)[:, 0])]
    if min(map(len, differences)) < _TRIPLES / 10:
        return None
    as_read, *others = map(np.median, differences)
    return [float(as_read / other) if other else 1.0 for other in others]


def is_nested(source: Source) -> bool:
    if isinstance(source, FileSource):
        return source.header.nested
    return isinstance(source, ArraySource) and source.nested


def is_out_of_order(source: Source, found: list[float] | None) -> bool:
    """Whether the `disorder` that was `found` says that the map is in the other ordering."""
    return bool(found and found[is_nested(source)] > _SCRAMBLED)


def has_stripes(array: ArraySource) -> bool:
    """Whether its high and low parts have far more edges as it is read than in the other ordering."""
    values = np.nan_to_num(
        np.ma.filled(array.values[sampled_pixels(array.nside).triples[:2]].astype(float), 0)
    )
    if not values.size:
        return False
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    is_high = values > (middle if low < middle < high else (low + high) / 2)
    edges = np.count_nonzero(is_high.any(axis=1) != is_high.all(axis=1), axis=1)  # as RING, and as NESTED
    return bool(edges[int(array.nested)] > _STRIPED * edges[int(not array.nested)] + _FEWEST)


def faded_share(values: np.ndarray, following: np.ndarray, weights: np.ndarray) -> float:
    """The share of a sample that has faded towards zero, as at the edge of an apodised map; or 0.

    In any true sky, the pixels whose value and whose step to the next are both under a small bound grow in
    number as its square. A taper, or unobserved zeros that were smoothed, gives far too many of the smallest.
    A deep field would too, so pixels with very large `weights` are passed over.
    """
    if not (values < 0).any():  # a template of one foreground, which may truly fade to zero
        return 0.0
    following, values = following[~np.isnan(values)], values[~np.isnan(values)]
    kept = (values != 0) & (following != 0) & ~np.isnan(following)
    kept &= weights < _DEEP * np.median(weights) if len(weights) == len(kept) > 0 else True
    sizes = np.abs([values[kept], (values - following)[kept]])
    if kept.sum() < _FEWEST or not (usual := np.quantile(sizes, 0.75, axis=1, keepdims=True)).all():
        return 0.0
    smallest, small = (np.count_nonzero(np.max(sizes / usual, axis=0) < bound) for bound in (0.02, 0.1))
    allowed = 0.07 * small  # 1 / 25 on an even sky, and more where the brightness varies
    return small / kept.sum() if smallest > allowed + 4 * np.sqrt(allowed) + 4 else 0.0


def trends(nside: int, values: np.ndarray) -> dict[str, dict[str, float]] | None:
    """By frame, a line through the faint sky against the cosine of the angle from the Sun's apex.

    `level` is at the `centre` of the seen cosines, `spread` is their rms, and `scatter` is about the line.
    """
    seen, found = ~np.isnan(values), {}
    if np.count_nonzero(seen) < _FEWEST:
        return None
    values, towards = values[seen], directions(nside, sampled_pixels(nside).even[seen])
    for frame, apex in SOLAR_APEX.items():
        cosine = towards @ apex
        x, level, slope = cosine - cosine.mean(), _median(values), 0.0
        for _ in range(12):  # Cauchy's weights leave the Galaxy and the sources out
            scatter = 1.48 * _median(miss := np.abs(values - level - slope * x))
            weight = 1 / (1 + np.minimum(miss / (scatter + 1e-100), 1e50) ** 2)
            middle, mean = weight @ x / (whole := weight.sum()), weight @ values / whole
            lever = weight * (x - middle)
            slope = lever @ values / (lever @ (x - middle) + 1e-100)
            level = mean - slope * middle
        line = {
            "level": level,
            "slope": slope,
            "scatter": scatter,
            "centre": cosine.mean(),
            "spread": x.std(),
        }
        found[frame] = {name: float(value) for name, value in line.items()}
    return found


def _median(values: np.ndarray) -> float:
    """For a few thousand values, sorting takes a fraction of np.median's time."""
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2
