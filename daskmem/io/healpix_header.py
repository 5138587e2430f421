"""What the header of a HEALPix FITS file says about one of its columns."""

import gzip
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from daskmem.errors import InputError
from daskmem.io.fits_tables import blaming, choose, is_fits, is_gzip

MAX_NSIDE = 16384
BLOCK = 2880  # FITS files come in blocks of this many bytes
_FRAMES = {"G": "G", "C": "C", "Q": "C", "EQ": "C", "ICRS": "C", "FK5": "C", "E": "E"}


@dataclass(frozen=True)
class Column:
    """Where a column lies in a row of the table, and what its raw numbers mean."""

    name: str
    dtype: str
    offset: int
    repeat: int
    scale: float
    zero: float
    null: int | None


@dataclass(frozen=True)
class MapHeader:
    path: Path
    nside: int
    nested: bool
    frame: str  # G, C or E; empty if the file does not say
    unit: str
    bad_value: float | None
    data_start: int
    rows: int
    row_bytes: int
    column: Column
    pixel_column: Column | None  # of a partial sky
    fwhm_arcmin: float | None  # as this package writes it


def read_header(
    path: Path,
    column: str | int | None = None,
    extension: str | int | None = None,
    ordering: str | None = None,
) -> MapHeader:
    """Read and check the header, and no pixel. Columns count from 0, leaving out a partial sky's index."""
    if not is_fits(path):
        raise InputError(f"{path} is not a FITS file")
    with blaming(path):
        primary, header, data_start = _find_table(path, extension)

        def text(key: str) -> str:
            return str(header.get(key, primary.get(key, ""))).strip().upper()

        if text("PIXTYPE") != "HEALPIX" and (text("PIXTYPE") or not (text("NSIDE") or text("ORDERING"))):
            raise InputError(f"{path} is not a HEALPix map: its header has no PIXTYPE = 'HEALPIX' or NSIDE")
        columns, units = _columns(header)
        rows, row_bytes = int(header["NAXIS2"]), int(header["NAXIS1"])
        explicit = text("INDXSCHM") == "EXPLICIT" or (not text("INDXSCHM") and text("OBJECT") == "PARTIAL")
        if text("INDXSCHM") not in ("", "IMPLICIT", "EXPLICIT"):
            raise InputError(f"{path} has INDXSCHM = {text('INDXSCHM')}; only IMPLICIT and EXPLICIT are read")
        pixel_column = columns[0] if explicit else None
        columns, units = columns[explicit:], units[explicit:]
        index = choose(column or 0, [c.name for c in columns], "column", path)
        chosen = columns[index]
        if np.dtype(chosen.dtype).kind not in "fiub":
            raise InputError(f"{path}: column {chosen.name} does not hold real numbers")

        nside = _nside(path, text("NSIDE"), None if explicit else rows * chosen.repeat)
        nested = _is_nested(path, text("ORDERING"), ordering)
        if nested and nside & (nside - 1):
            raise InputError(f"{path} is NESTED, which needs NSIDE to be a power of 2, not {nside}")
        if not is_gzip(path) and (size := path.stat().st_size) < data_start + rows * row_bytes:
            raise InputError(
                f"{path} is truncated: it has {size} bytes of {data_start + rows * row_bytes}; fetch it again"
            )
        frame = next((code for start, code in _FRAMES.items() if text("COORDSYS").startswith(start)), "")
        unit = units[index] or str(header.get("BUNIT", ""))
        bad, fwhm = (
            float(text(key).replace("D", "E")) if text(key) else None for key in ("BAD_DATA", "BEAMFWHM")
        )
        return MapHeader(
            path, nside, nested, frame, unit, bad, data_start, rows, row_bytes, chosen, pixel_column, fwhm
        )


def _find_table(path: Path, extension: str | int | None) -> tuple[Any, Any, int]:
    """The primary header, the table's header, and where its data start. No data are read on the way."""
    from astropy.io import fits

    with gzip.open(path) if is_gzip(path) else path.open("rb") as file:
        headers, names = [], []
        while file.peek(1):
            headers.append(header := fits.Header.fromfile(file))
            names.append(str(header.get("EXTNAME", "")))
            named = extension == len(names) - 1 or str(extension).casefold() == names[-1].casefold()
            if header.get("XTENSION") == "BINTABLE" and (extension is None or named):
                return headers[0], header, file.tell()
            axes = [header[f"NAXIS{axis + 1}"] for axis in range(header["NAXIS"])]
            size = abs(header["BITPIX"]) // 8 * (header.get("PCOUNT", 0) + math.prod(axes)) if axes else 0
            file.seek(math.ceil(size / BLOCK) * BLOCK, 1)
    if extension is not None:
        choose(extension, names, "extension", path)
    raise InputError(f"{path} is not a HEALPix map, or is truncated: no binary table was found in it")


def _columns(header: Any) -> tuple[list[Column], list[str]]:
    from astropy.io import fits

    columns, units, offset = [], [], 0
    for number in range(1, header["TFIELDS"] + 1):
        form = str(header[f"TFORM{number}"]).strip()
        layout = np.dtype(fits.Column(name="any", format=form).dtype)
        dtype = "?" if form.endswith("L") else layout.base.newbyteorder(">").str
        scale, zero, null = (header.get(f"{key}{number}") for key in ("TSCAL", "TZERO", "TNULL"))
        name = str(header.get(f"TTYPE{number}", ""))
        columns.append(Column(name, dtype, offset, math.prod(layout.shape), scale or 1, zero or 0, null))
        units.append(str(header.get(f"TUNIT{number}", "")))
        offset += layout.itemsize
    if offset != header["NAXIS1"]:
        raise ValueError("its columns do not add up to the length of a row")
    return columns, units


def _nside(path: Path, stated: str, pixels: int | None) -> int:
    if not stated and pixels is None:
        raise InputError(f"{path} is a partial sky without NSIDE in its header")
    claimed = float(stated) if stated else math.isqrt((pixels or 0) // 12)
    if not 1 <= claimed <= MAX_NSIDE:
        raise InputError(f"{path} claims NSIDE = {stated or claimed}; the limit is 1 to {MAX_NSIDE}")
    nside = int(claimed)
    if pixels is not None and pixels != 12 * nside**2:
        raise InputError(
            f"{path} is not a whole HEALPix map: {pixels} pixels, where NSIDE = {nside} has {12 * nside**2}"
        )
    return nside


def _is_nested(path: Path, stated: str, given: str | None) -> bool:
    stated = {"NEST": "NESTED"}.get(stated, stated)
    if stated and stated not in ("RING", "NESTED"):
        raise InputError(f"{path} has ORDERING = {stated}; only RING and NESTED are read")
    if stated and given and stated != given:
        raise InputError(f"{path} has ORDERING = {stated}, but the run says {given}; correct one of them")
    if not (stated or given):
        raise InputError(
            f'{path} has no ORDERING in its header; write {{ file = ..., ordering = "RING" }} or "NESTED"'
        )
    return (stated or given) == "NESTED"
