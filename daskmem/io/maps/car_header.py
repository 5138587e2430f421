"""What the header of a FITS image says about its CAR grid, and about one of its planes."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from daskmem.base.errors import InputError
from daskmem.io.fits_files import Checksums, Hdu, blaming, choose, hdus_of, is_fits, is_gzip
from daskmem.io.maps.column_roles import Role, roles_of
from daskmem.io.maps.frames import frame_named
from daskmem.io.maps.healpix_header import MAX_NSIDE, Column, MapHeader, cards_of, number_in, read_header
from daskmem.kernels.sphere.car import ALIGNED, CarGrid

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_SKY_PLANES = {(2,): "Q U", (3,): "I Q U"}  # by the shape of the axes before the sky's
_NOISE_PLANES = {
    (2,): "QQ UU",
    (3,): "II QQ UU",
    (2, 2): "QQ QU UQ UU",
    (3, 3): "II IQ IU QI QQ QU UI UQ UU",
}
_TILTED = (
    "is a tilted or turned CAR map, whose rows are not lines of latitude; reproject it so that CRVAL2 = 0"
)
_REPROJECT = "only HEALPix and CAR maps are read, so reproject it first"


@dataclass(frozen=True)
class CarTemplate:
    """A grid, the frame that it is in, and the FITS cards of its world coordinates."""

    grid: CarGrid
    frame: str
    cards: dict[str, Any]


def read_map_header(
    path: Path,
    column: str | int | None = None,
    extension: str | int | None = None,
    ordering: str | None = None,
    frame: str | None = None,
    role: Role = "sky",
    usual_ordering: str | None = None,
) -> MapHeader:
    """As `read_header`, of a HEALPix or a CAR file. An image's planes are its columns."""
    if (hdu := find_image(path, extension)) is None:
        return read_header(path, column, extension, ordering, frame, role, usual_ordering)
    template, header, text = _template(path, hdu), hdu.header, cards_of(hdu.header)
    with blaming(path):
        columns, dtype = _planes(header, role), np.dtype(_TYPES[header["BITPIX"]])
        names, count = [own.name for own in columns], template.grid.rows * template.grid.columns
        if column is None and len(names) > 1 and not any(names):
            raise InputError(f"{path} has {len(names)} planes; set `column` to the number of one, from 0")
        index = choose(column or 0, names, "plane", path)
        end = hdu.data_start + len(columns) * count * dtype.itemsize
        if not is_gzip(path) and (size := path.stat().st_size) < end:
            raise InputError(f"{path} is truncated: it has {size} bytes of {end}; fetch it again")
        return MapHeader(
            path=path,
            nside=nside_for(template.grid.top),
            nested=False,
            frame=frame or template.frame,
            unit=str(header.get("BUNIT") or ""),
            bad_value=number_in(text("BAD_DATA")),
            data_start=hdu.data_start + index * count * dtype.itemsize,
            rows=count,
            row_bytes=dtype.itemsize,
            column=columns[index],
            role=roles_of(names)[index],
            columns=tuple(columns),
            pixel_column=None,
            convention=text("POLCCONV") or text("POLCONV") or text("POL_CONV"),
            fwhm_arcmin=number_in(text("BEAMFWHM").removesuffix("ARCMIN")),
            checksums=Checksums.of(hdu),
            doubts=(),
            grid=template.grid,
        )


def nside_for(lmax: int) -> int:
    """The least power of 2 whose pixels hold that l well."""
    return min(2 ** math.ceil(math.log2(max(lmax / 2, 1))), MAX_NSIDE)


def read_template(path: Path, extension: str | int | None, frame: str | None) -> CarTemplate:
    """No pixel is read, so the file may be a header alone."""
    if (hdu := find_image(path, extension)) is None:
        raise InputError(f"{path} is not a CAR map: it has no FITS image with world coordinates")
    found = _template(path, hdu)
    return CarTemplate(found.grid, frame or found.frame, found.cards)


def find_image(path: Path, extension: str | int | None) -> Hdu | None:
    """The first image of the sky, unless a table comes before it; or that `extension`, if it is one."""
    with blaming(path):
        for number, hdu in enumerate(hdus_of(path) if is_fits(path) else ()):
            header, kind = hdu.header, hdu.header.get("XTENSION", "IMAGE")
            if extension is None or str(extension).casefold() in (
                str(number),
                str(header.get("EXTNAME")).casefold(),
            ):
                if kind == "IMAGE" and header["NAXIS"] >= 2 and "CTYPE1" in header:
                    return hdu
                if kind != "IMAGE":
                    break
    return None


def _planes(header: Any, role: Role) -> list[Column]:
    shape = tuple(
        header[f"NAXIS{axis}"] for axis in range(header["NAXIS"], 2, -1) if header[f"NAXIS{axis}"] != 1
    )
    known = _NOISE_PLANES if role in ("variance", "inverse variance", "hits") else _SKY_PLANES
    names = known[shape].split() if shape in known else [""] * math.prod(shape)
    scale, zero, null = header.get("BSCALE", 1), header.get("BZERO", 0), header.get("BLANK")
    dtype = _TYPES[header["BITPIX"]]
    return [
        Column(name, "", dtype, 0, 1, scale, zero, null if header["BITPIX"] > 0 else None, "")
        for name in names
    ]


def _template(path: Path, hdu: Hdu) -> CarTemplate:
    from astropy.wcs import WCS

    header = hdu.header
    kinds = [str(header.get(f"CTYPE{axis}", "")).strip().upper() for axis in (1, 2)]
    if not all(kind.endswith("-CAR") for kind in kinds):
        projection = (
            f"the {kinds[0][5:]} projection" if kinds[0][4:5] == "-" else f"the coordinates {kinds[0]!r}"
        )
        raise InputError(f"{path} is an image in {projection}; {_REPROJECT}")
    if kinds[0].startswith("DEC") or kinds[0][1:4] == "LAT" or header.get("CRVAL2"):
        raise InputError(f"{path} {_TILTED}")
    with blaming(path):
        wcs = WCS(header, naxis=2)
        steps, centre, pixel = wcs.pixel_scale_matrix, wcs.wcs.crval, wcs.wcs.crpix
        if steps[0, 1] or steps[1, 0]:
            raise InputError(f"{path} {_TILTED}")
        # Only an upright projection has these coordinates a degree from its reference point.
        off = wcs.wcs_pix2world([pixel + 1 / np.diag(steps)], 1)[0] - centre - 1
        cards = dict(wcs.to_header().items())
    if not np.all(np.abs((off + 180) % 360 - 180) < 1e-6):
        raise InputError(f"{path} {_TILTED}")
    step, first = np.radians(np.diag(steps)), np.radians(centre + (1 - pixel) * np.diag(steps))
    circle = 2 * np.pi / abs(step[0])
    if abs(circle - round(circle)) > 10 * ALIGNED or circle < 5:
        raise InputError(
            f"{path} has pixels {60 * abs(steps[0, 0]):.6g} arcmin wide, which do not divide 360 degrees; "
            "reproject it to a grid that does"
        )
    phi_step = math.copysign(2 * np.pi / round(circle), step[0])
    grid = CarGrid(
        header["NAXIS2"],
        header["NAXIS1"],
        float(np.pi / 2 - first[1]),
        float(-step[1]),
        float(first[0]),
        phi_step,
    )
    ends = grid.theta + np.array([0, grid.rows - 1]) * grid.theta_step
    if not (grid.rows and grid.columns) or np.any(
        np.abs(ends - np.pi / 2) > np.pi / 2 + ALIGNED * abs(step[1])
    ):
        raise InputError(f"{path} has no pixels, or has rows beyond a pole; check its CRPIX2 and CDELT2")
    return CarTemplate(grid, _frame(kinds[0], cards_of(header)), cards)


def _frame(longitude: str, text: Any) -> str:
    """pixell calls any longitude RA, so a COORDSYS is believed before that."""
    if stated := frame_named(text("COORDSYS")):
        return stated
    if longitude.startswith("RA"):
        return frame_named(text("RADESYS") or text("RADECSYS") or "C")
    return frame_named(longitude[:4])
