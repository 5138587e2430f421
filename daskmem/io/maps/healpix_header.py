"""What the header of a HEALPix FITS file says about one of its columns."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from daskmem.base.errors import InputError
from daskmem.io.fits_files import Checksums, Hdu, blaming, choose, hdus_of, is_fits, is_gzip
from daskmem.io.maps.column_roles import Role, default_column, roles_of
from daskmem.io.maps.frames import frame_in_header
from daskmem.kernels.sphere.car import CarGrid

MAX_NSIDE = 16384
_TYPES = {"L": "?", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_UNREAD = {  # what the other types of column hold, and the bits in each entry
    "X": ("packed bits", 1),
    "A": ("text", 8),
    "C": ("complex numbers", 64),
    "M": ("complex numbers", 128),
    "P": ("arrays of varying length", 64),
    "Q": ("arrays of varying length", 128),
}


@dataclass(frozen=True)
class Column:
    """Where a column lies in a row of the table, and what its raw numbers mean."""

    name: str
    unit: str
    dtype: str
    offset: int
    repeat: int
    scale: float
    zero: float
    null: int | None
    unread: str  # what it holds, if that is not plain real numbers


@dataclass(frozen=True)
class MapHeader:
    path: Path
    nside: int
    nested: bool
    frame: str  # as `frame_named` gives it
    unit: str
    bad_value: float | None
    data_start: int
    rows: int
    row_bytes: int
    column: Column
    role: Role  # of that column
    columns: tuple[Column, ...]  # all that could be chosen
    pixel_column: Column | None  # of a partial sky
    convention: str  # of U, as stated
    fwhm_arcmin: float | None  # as this package writes it
    checksums: Checksums | None
    doubts: tuple[str, ...]
    grid: CarGrid | None = None  # of a CAR image, whose `nside` is that of the grid on which it is read
    area_power: int = 0  # its values grow as this power of a pixel's area


def read_header(
    path: Path,
    column: str | int | None = None,
    extension: str | int | None = None,
    ordering: str | None = None,
    frame: str | None = None,
    role: Role = "sky",
    usual_ordering: str | None = None,
) -> MapHeader:
    """Read and check the header, and no pixel. Columns count from 0, leaving out a partial sky's index.

    `role` picks the column if none is named. `usual_ordering` stands in if nothing else states one.
    """
    primary, hdu = find_table(path, extension)
    header, text = hdu.header, cards_of(primary, hdu.header)
    with blaming(path):
        if text("PIXTYPE") != "HEALPIX" and (text("PIXTYPE") or not (text("NSIDE") or text("ORDERING"))):
            raise InputError(f"{path} is not a HEALPix map: its header has no PIXTYPE = 'HEALPIX' or NSIDE")
        columns, rows, row_bytes = _columns(header), int(header["NAXIS2"]), int(header["NAXIS1"])
        pixel_column, columns = _split_index(path, text, columns)
        roles = roles_of(names := [c.name for c in columns])
        index = choose(default_column(roles, role) if column is None else column, names, "column", path)
        if (chosen := columns[index]).unread:
            raise InputError(f"{path}: column {chosen.name} holds {chosen.unread}, not real numbers")
        if pixel_column and pixel_column.repeat != chosen.repeat:
            raise InputError(
                f"{path} has {chosen.repeat} values in a row but {pixel_column.repeat} pixel numbers "
                f"(GRAIN = {text('GRAIN') or 'unset'}); only one value for each listed pixel is read"
            )

        nside = _nside(path, text("NSIDE"), None if pixel_column else rows * chosen.repeat)
        stated = {str(h.get("ORDERING") or "").strip().upper() for h in (primary, header)} - {""}
        nested = _is_nested(path, stated, ordering, usual_ordering)
        if nested and nside & (nside - 1):
            raise InputError(f"{path} is NESTED, which needs NSIDE to be a power of 2, not {nside}")
        if not is_gzip(path) and (size := path.stat().st_size) < (end := hdu.data_start + rows * row_bytes):
            raise InputError(f"{path} is truncated: it has {size} bytes of {end}; fetch it again")
        return MapHeader(
            path=path,
            nside=nside,
            nested=nested,
            frame=frame or frame_in_header(text, path),
            unit=chosen.unit or str(header.get("BUNIT") or ""),
            bad_value=number_in(text("BAD_DATA")),
            data_start=hdu.data_start,
            rows=rows,
            row_bytes=row_bytes,
            column=chosen,
            role="Q or U" if text("STOKES") in ("Q", "U") else roles[index],
            columns=tuple(columns),
            pixel_column=pixel_column,
            convention=text("POLCCONV") or text("POLCONV") or text("POL_CONV"),
            fwhm_arcmin=number_in(text("BEAMFWHM").removesuffix("ARCMIN")),
            checksums=Checksums.of(hdu),
            doubts=_doubts(path, text, nside, rows * chosen.repeat, bool(pixel_column)),
        )


def find_table(path: Path, extension: str | int | None) -> tuple[Any, Hdu]:
    """The primary header, and the table."""
    if not is_fits(path):
        raise InputError(f"{path} is not a FITS file")
    headers, names = [], []
    with blaming(path):
        for hdu in hdus_of(path):
            headers.append(hdu.header)
            names.append(str(hdu.header.get("EXTNAME", "")))
            named = extension == len(names) - 1 or str(extension).casefold() == names[-1].casefold()
            if hdu.header.get("XTENSION") == "BINTABLE" and (extension is None or named):
                if hdu.header.get("ZIMAGE") or hdu.header.get("ZTABLE"):
                    raise InputError(f"{path} is tile-compressed; unpack it with funpack")
                return headers[0], hdu
    if extension is not None:
        choose(extension, names, "extension", path)
    raise InputError(f"{path} is not a HEALPix map, or is truncated: no binary table was found in it")


def cards_of(*headers: Any) -> Callable[[str], str]:
    """A keyword's value as upper-case text, from the last header that has one; else empty."""
    from astropy.io.fits import VerifyError

    def text(key: str) -> str:
        try:
            values = [header.get(key) for header in reversed(headers)]
        except VerifyError:  # as for a number written in words, without quotes
            return "UNREADABLE"
        return next(filter(None, (str(value).strip().upper() for value in values if value is not None)), "")

    return text


def number_in(text: str) -> float | None:
    try:
        return None if math.isnan(value := float(text.replace("D", "E"))) else value
    except ValueError:
        return None


def _columns(header: Any) -> list[Column]:
    columns, offset = [], 0
    for number in range(1, header["TFIELDS"] + 1):
        if not (form := re.match(r"\s*(\d*)([A-Z])", str(header[f"TFORM{number}"]).upper())):
            raise ValueError(f"TFORM{number} is no format")
        repeat, dtype = int(form[1] or 1), _TYPES.get(form[2], "")
        unread, bits = ("", 8 * np.dtype(dtype).itemsize) if dtype else _UNREAD[form[2]]
        name, unit, shape, scale, zero, null = (
            header.get(f"{key}{number}") for key in ("TTYPE", "TUNIT", "TDIM", "TSCAL", "TZERO", "TNULL")
        )
        if sum(int(length) > 1 for length in re.findall(r"\d+", str(shape))) > 1:
            unread = f"arrays of the shape {shape}"
        elif not repeat or scale == 0:
            unread = "nothing"
        null = int(null) if null is not None and dtype and np.dtype(dtype).kind in "iu" else None
        scale, zero = (float(v) if isinstance(v, str) else v for v in (scale or 1, zero or 0))
        columns.append(
            Column(str(name or ""), str(unit or ""), dtype, offset, repeat, scale, zero, null, unread)
        )
        offset += -(-repeat * bits // 8)
    if offset != header["NAXIS1"]:
        raise ValueError("its columns do not add up to the length of a row")
    return columns


def _split_index(
    path: Path, text: Callable[[str], str], columns: list[Column]
) -> tuple[Column | None, list[Column]]:
    """The column of pixel numbers, if there is one, and the columns that can be chosen."""
    if (scheme := text("INDXSCHM")) not in ("", "IMPLICIT", "EXPLICIT"):
        raise InputError(f"{path} has INDXSCHM = {scheme}; only IMPLICIT and EXPLICIT are read")
    is_integer = [bool(c.dtype) and np.dtype(c.dtype).kind in "iu" for c in columns]
    named = [
        c for c, role in zip(columns, roles_of([c.name for c in columns]), strict=True) if role == "index"
    ]
    if scheme == "EXPLICIT" or (not scheme and text("OBJECT") == "PARTIAL" and (named or is_integer[0])):
        if not (named or is_integer[0]) or (index := (named or columns)[0]).unread or len(columns) < 2:
            raise InputError(f"{path} has INDXSCHM = EXPLICIT, but no column of pixel numbers beside a map")
        return index, [c for c in columns if c is not index]
    # Whatever the header says, the rows of a table with pixel numbers may be in any order.
    return named[0] if named and len(columns) > 1 and not named[0].unread else None, columns


def _nside(path: Path, stated: str, pixels: int | None) -> int:
    if not stated and pixels is None:
        raise InputError(f"{path} is a partial sky without NSIDE in its header")
    claimed = (number_in(stated) or 0) if stated else math.isqrt((pixels or 0) // 12)
    if not 1 <= claimed <= MAX_NSIDE or claimed % 1:
        raise InputError(f"{path} claims NSIDE = {stated or claimed}; the limit is 1 to {MAX_NSIDE}")
    nside = int(claimed)
    if pixels is not None and pixels != 12 * nside**2:
        raise InputError(
            f"{path} is not a whole HEALPix map: {pixels} pixels, where NSIDE = {nside} has {12 * nside**2}"
        )
    return nside


def _is_nested(path: Path, stated: set[str], given: str | None, usual: str | None) -> bool:
    stated = {{"NEST": "NESTED"}.get(word, word) for word in stated}
    if unknown := stated - {"RING", "NESTED"}:
        raise InputError(f"{path} has ORDERING = {unknown.pop()}; only RING and NESTED are read")
    if stated and given and given not in stated:
        raise InputError(
            f"{path} has ORDERING = {stated.pop()}, but the run says {given}; correct one of them"
        )
    if not given and len(stated) != 1 and (stated or not usual):
        fault = "both ORDERING = RING and NESTED in its headers" if stated else "no ORDERING in its header"
        raise InputError(f'{path} has {fault}; write {{ file = ..., ordering = "RING" }} or "NESTED"')
    return (given or next(iter(stated), usual)) == "NESTED"


def _doubts(path: Path, text: Callable[[str], str], nside: int, count: int, listed: bool) -> tuple[str, ...]:
    """Cards that the reading does not need, but that speak of another table. Ranges are often off by one."""
    first, last, order, observed = (number_in(text(k)) for k in ("FIRSTPIX", "LASTPIX", "ORDER", "OBS_NPIX"))
    is_wrong = {
        "FIRSTPIX": not listed and first not in (None, 0, 1),
        "LASTPIX": not listed and last not in (None, 0, count - 1, count),
        "ORDER": order is not None and order > 0 and order != math.log2(nside),
        "OBS_NPIX": listed and observed not in (None, count),
    }
    return tuple(
        f"{path} has {key} = {text(key)}, which contradicts its table of {count} pixels at NSIDE = {nside}; "
        "the table is believed, but is this another map's header?"
        for key, wrong in is_wrong.items()
        if wrong
    )
