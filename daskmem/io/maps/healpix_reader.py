"""Reading any span of RING pixels from a HEALPix FITS file, without reading the rest."""

from dataclasses import replace
from typing import IO

import ducc0
import numpy as np

from daskmem.base.errors import InputError
from daskmem.io.maps.healpix_header import Column, MapHeader
from daskmem.io.unpacking import opened
from daskmem.kernels.sphere.modes import Span, spans
from daskmem.kernels.sphere.rings import overlapping_pixels

UNSEEN = -1.6375e30
_TILE_SIDE = 32  # of a patch of NESTED pixels that are fetched together
_READ_BYTES = 2**19  # which stay in the cache
_LONG_ROW = 4096


def float_type(dtype: np.dtype) -> np.dtype:
    """The narrower of float32 and float64 that loses nothing."""
    return np.result_type(dtype.newbyteorder("="), np.float32) if dtype.itemsize <= 8 else np.dtype(float)


def mark_unseen(values: np.ndarray, bad_value: float | None = None) -> np.ndarray:
    """Put NaN, in place, for infinity, for `bad_value`, and for UNSEEN at either precision."""
    low, high = values.min(initial=0), values.max(initial=0)
    if not (low > 0.99 * UNSEEN and high < np.inf):
        values[np.isinf(values) | ((values < 0.99999 * UNSEEN) & (values > 1.00001 * UNSEEN))] = np.nan
    if bad_value is not None and bad_value != UNSEEN:
        with np.errstate(over="ignore"):
            values[(values == bad_value) | (values == np.float32(bad_value))] = np.nan
    return values


def dtype_of(header: MapHeader) -> np.dtype:
    column = header.column
    return float_type(np.dtype(column.dtype if (column.scale, column.zero) == (1, 0) else float))


def read_pixels(header: MapHeader, pixels: Span) -> np.ndarray:
    """These RING pixels, with NaN wherever the file has no value."""
    with opened(header.path) as file:
        if header.pixel_column:
            values = _read_partial(file, header, header.pixel_column, pixels)
        elif header.nested:
            values = _read_nested(file, header, pixels)
        else:
            values = read_entries(file, header, header.column, pixels, dtype_of(header))
    return mark_unseen(values, header.bad_value)


def read_entries(
    file: IO[bytes], header: MapHeader, column: Column, span: Span, dtype: np.dtype
) -> np.ndarray:
    """A span of a column, in the file's own order."""
    first, stop = span[0] // column.repeat, -(-span[1] // column.repeat)
    stored = np.dtype("u1" if column.dtype == "?" else column.dtype)
    if column.repeat > _LONG_ROW:  # take each row as a table of its own, with one entry a row
        single, parts = replace(column, offset=0, repeat=1), []
        for row in range(first, stop):
            start, before = header.data_start + row * header.row_bytes + column.offset, row * column.repeat
            inside = max(span[0] - before, 0), min(span[1] - before, column.repeat)
            as_table = replace(header, data_start=start, row_bytes=stored.itemsize)
            parts.append(read_entries(file, as_table, single, inside, dtype))
        return np.concatenate(parts)
    values = np.empty((stop - first, column.repeat), dtype)
    for start, end in spans(len(values), max(_READ_BYTES // header.row_bytes, 1)):
        raw = table_rows(file, header, (first + start, first + end))
        strides = (header.row_bytes, stored.itemsize)
        part = np.ndarray((end - start, column.repeat), stored, raw, column.offset, strides)
        decode(part, header, column, values[start:end])
    return values.ravel()[span[0] - first * column.repeat : span[1] - first * column.repeat]


def table_rows(file: IO[bytes], header: MapHeader, rows: Span) -> bytes:
    file.seek(header.data_start + rows[0] * header.row_bytes)
    if len(raw := file.read(size := (rows[1] - rows[0]) * header.row_bytes)) < size:
        raise InputError(f"{header.path} is truncated; fetch it again")
    return raw


def decode(raw: np.ndarray, header: MapHeader, column: Column, out: np.ndarray) -> None:
    """From a column's entries as they are stored, to their values."""
    out[...] = _physical(raw, column)
    if out.dtype.kind == "f":
        is_scaled = (column.scale, column.zero) != (1, 0)
        for null in {column.null, header.bad_value if is_scaled else None} - {None}:
            out[raw == null] = np.nan


def _physical(raw: np.ndarray, column: Column) -> np.ndarray:
    if column.dtype == "?":
        return raw == ord("T")
    if (column.dtype, column.zero) == (">i8", 2**63 * column.scale):  # unsigned: a float sum would lose it
        return (raw.astype(np.uint64) + np.uint64(2**63)) * float(column.scale)
    return (
        raw
        if (column.scale, column.zero) == (1, 0)
        else raw.astype(float) * column.scale + float(column.zero)
    )


def nested_runs(nside: int, pixels: Span, tile_side: int) -> list[Span]:
    """Spans of NESTED pixels, in whole square tiles, that hold these RING pixels."""
    coarse = max(nside // tile_side, 1)
    needed = np.zeros(12 * coarse**2, bool)
    tiles = np.arange(*overlapping_pixels(nside, pixels, coarse))
    needed[ducc0.healpix.Healpix_Base(coarse, "RING").ring2nest(tiles)] = True
    edges = np.flatnonzero(np.diff(needed, prepend=False, append=False)) * (nside // coarse) ** 2
    return [(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


def in_ring_order(nside: int, pixels: Span, runs: list[Span], parts: list[np.ndarray]) -> np.ndarray:
    """These RING pixels, from the values in their `nested_runs`."""
    nested = ducc0.healpix.Healpix_Base(nside, "RING").ring2nest(np.arange(*pixels))
    size = int(np.gcd.reduce(np.ravel(runs)))
    needed = np.zeros(12 * nside**2 // size + 1, bool)
    for start, stop in runs:
        needed[start // size : stop // size] = True
    return np.concatenate(parts)[nested - (np.cumsum(~needed) * size)[nested // size]]


def _read_nested(file: IO[bytes], header: MapHeader, pixels: Span) -> np.ndarray:
    runs = nested_runs(header.nside, pixels, _TILE_SIDE)
    parts = [read_entries(file, header, header.column, run, dtype_of(header)) for run in runs]
    return in_ring_order(header.nside, pixels, runs, parts)


def _read_partial(file: IO[bytes], header: MapHeader, index_column: Column, pixels: Span) -> np.ndarray:
    values = np.full(pixels[1] - pixels[0], np.nan, dtype_of(header))
    listed, count = np.zeros(len(values), bool), 0
    for span in spans(header.rows * index_column.repeat, 2**19):
        index = read_entries(file, header, index_column, span, np.dtype(np.int64))
        if index.min() < 0 or index.max() >= 12 * header.nside**2:
            raise InputError(f"{header.path} lists pixels that do not exist at NSIDE = {header.nside}")
        if header.nested:
            index = ducc0.healpix.Healpix_Base(header.nside, "NEST").nest2ring(index)
        inside = (index >= pixels[0]) & (index < pixels[1])
        if inside.any():
            values[index[inside] - pixels[0]] = read_entries(file, header, header.column, span, values.dtype)[
                inside
            ]
            listed[index[inside] - pixels[0]], count = True, count + int(inside.sum())
    if count > np.count_nonzero(listed):
        raise InputError(f"{header.path} lists some pixels more than once; give each one value")
    return values
