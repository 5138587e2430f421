"""Reading the pixels of a file that lie in given directions, whichever grid it has.

Nothing is interpolated. That serves for masks and noise, and for a first look at a sky. A variance or a
number of hits is that of a HEALPix pixel in the same place.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import ducc0
import numpy as np

from daskmem.io.maps.healpix_header import MapHeader
from daskmem.io.maps.healpix_reader import (
    decode,
    dtype_of,
    mark_unseen,
    read_entries,
    read_pixels,
    table_rows,
)
from daskmem.io.unpacking import opened
from daskmem.kernels.sphere.car import CarGrid
from daskmem.kernels.sphere.modes import Span
from daskmem.kernels.sphere.rings import Rings, pixel_area, rings_of

_BLOCK, _LONGEST_READ = 2**10, 2**20  # entries


def gathered(
    read: Callable[[Span], np.ndarray], count: int, wanted: np.ndarray, block: int = _BLOCK
) -> np.ndarray:
    """The `wanted` ones of so many entries, on the last axis.

    Only the blocks that hold them are read, and a few at a time.
    """
    order, sample = np.argsort(wanted), read((0, 1))
    ranked, found = wanted[order], np.empty((*sample.shape[:-1], len(wanted)), sample.dtype)
    is_apart = (np.diff(ranked // block) > 1) | (np.diff(ranked // max(block, _LONGEST_READ)) > 0)
    edges = [0, *(np.flatnonzero(is_apart) + 1).tolist(), len(ranked)]
    for start, stop in zip(edges, edges[1:] if len(ranked) else [], strict=False):
        first = int(ranked[start])
        values = read((first, min(int(ranked[stop - 1]) + 1, count)))
        found[..., order[start:stop]] = values[..., ranked[start:stop] - first]
    return found


def read_rows(header: MapHeader, rows: Span) -> np.ndarray:
    """(row, column) of a CAR file, with NaN wherever it has no value."""
    assert header.grid
    width = header.grid.columns
    with opened(header.path) as file:
        values = read_entries(
            file, header, header.column, (rows[0] * width, rows[1] * width), dtype_of(header)
        )
    return mark_unseen(values, header.bad_value).reshape(-1, width)


def sampled_at_pixels(header: MapHeader, pixels: Span) -> np.ndarray:
    """A CAR file at the centres of these RING pixels of its header's nside, in its own frame."""
    grid, dtype, scale = header.grid, dtype_of(header), _area_factors(header)
    assert grid
    with opened(header.path) as file:

        def read(row: int) -> np.ndarray:
            entries = read_entries(
                file, header, header.column, (row * grid.columns, (row + 1) * grid.columns), dtype
            )
            return mark_unseen(entries, header.bad_value) * scale[row]

        return sampled_by_ring(grid, rings_of(header.nside), pixels, read, dtype)


def sampled_by_ring(
    grid: CarGrid, rings: Rings, pixels: Span, read: Callable[[int], np.ndarray], dtype: Any
) -> np.ndarray:
    """The same for any map of which `read` gives a row. It is NaN outside the grid."""
    values, (first, stop) = np.full(pixels[1] - pixels[0], np.nan, dtype), rings.covering(pixels)
    for ring, row in enumerate(grid.row_at(rings.theta[first:stop]).tolist(), first):
        if row >= 0:
            start, end = max(rings.start[ring], pixels[0]), min(rings.start[ring + 1], pixels[1])
            columns = _columns(grid, int(rings.size[ring]), float(rings.phi0[ring]))
            entries = np.append(read(row), np.float32(np.nan))
            values[start - pixels[0] : end - pixels[0]] = entries[
                columns[start - rings.start[ring] : end - rings.start[ring]]
            ]
    return values


@lru_cache(maxsize=8)
def _columns(grid: CarGrid, size: int, phi0: float) -> np.ndarray:
    """Those under a ring's pixels. The belt has only two kinds of ring."""
    return grid.column_at(phi0 + np.arange(size) * (2 * np.pi / size))


def sampled_towards(header: MapHeader, directions: np.ndarray) -> np.ndarray:
    """A HEALPix or a CAR file in these `directions` (pixel, 3) of its own frame."""
    if header.grid:
        values = np.full(len(directions), np.nan, dtype_of(header))
        inside, rows, columns = header.grid.pixels_towards(directions)
        values[inside] = _image_at(header, rows * header.grid.columns + columns) * _area_factors(header)[rows]
        return values
    is_listed = header.pixel_column is not None
    grid = ducc0.healpix.Healpix_Base(header.nside, "NEST" if header.nested and not is_listed else "RING")
    if is_listed:  # every read goes through the whole list
        return gathered(
            partial(read_pixels, header), grid.npix(), grid.vec2pix(directions), 4 * _LONGEST_READ
        )
    return _entries_at(header, grid.vec2pix(directions))


def _image_at(header: MapHeader, wanted: np.ndarray) -> np.ndarray:
    """It takes thousands of short reads, so their entries are decoded together."""
    values = np.empty(len(wanted), dtype_of(header))
    with opened(header.path) as file:
        raw = gathered(
            lambda span: np.frombuffer(table_rows(file, header, span), header.column.dtype),
            header.rows,
            wanted,
        )
    decode(raw, header, header.column, values)
    return mark_unseen(values, header.bad_value)


def _entries_at(header: MapHeader, wanted: np.ndarray) -> np.ndarray:
    with opened(header.path) as file:
        read = partial(read_entries, file, header, header.column, dtype=dtype_of(header))
        return mark_unseen(gathered(read, header.rows * header.column.repeat, wanted), header.bad_value)


@lru_cache(maxsize=8)
def _area_factors(header: MapHeader) -> np.ndarray:
    """(row)."""
    assert header.grid
    return ((pixel_area(header.nside) / header.grid.areas()) ** header.area_power).astype(dtype_of(header))
