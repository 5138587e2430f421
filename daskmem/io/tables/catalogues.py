"""Lists of point sources, in FITS or text."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from daskmem.base.errors import InputError
from daskmem.io.fits_files import choose, is_fits
from daskmem.io.tables.fits_tables import read_fits_tables
from daskmem.io.tables.table import Table
from daskmem.io.tables.text_tables import read_table

_COORDINATES = {  # the names of longitude and latitude in each frame
    "G": (r"glon|l|lii|gall(on)?|galacticlongitude", r"glat|b|bii|gal(b|lat)|galacticlatitude"),
    "C": (r"ra(deg|j2000|icrs)?|rightascension", r"dec?(deg|j2000|icrs)?|declination"),
    "E": (r"elon|eclipticlongitude", r"elat|eclipticlatitude"),
    "": (r"lon|long|longitude", r"lat|latitude"),
}
_COORDINATE_WORDS = r"(?i)\b(ra|dec|glon|glat|lon|lat|longitude|latitude)\b"
_FLUXES = (r"flux|fluxdensity", r"detflux", r"flux[a-z]{0,2}\d*|s\d*")
_DEGREES_IN = dict.fromkeys(["", "deg", "degree", "degrees"], 1.0) | {"h": 15.0, "hourangle": 15.0}
_DEGREES_IN |= dict.fromkeys(["rad", "radian", "radians"], 180 / np.pi)


class Catalogue(NamedTuple):
    """In degrees. `frame` and `flux_unit` are empty where the file does not tell."""

    longitude: np.ndarray
    latitude: np.ndarray
    frame: str
    flux: np.ndarray | None  # if it was asked for
    flux_unit: str


def read_catalogue(
    path: Path,
    extension: str | int | None,
    longitude: str | int | None,
    latitude: str | int | None,
    flux: str | int | None,
    with_flux: bool,
) -> Catalogue:
    """Columns go by their names. A table with none has longitude, latitude and flux, in that order."""
    table = _table(path, extension) if is_fits(path) else read_table(path)
    if "B1950" in table.remarks.upper() or table.cards.get("EQUINOX") == 1950:
        raise InputError(f"{path} speaks of the equinox B1950; convert its positions to J2000")
    if not any(table.headings):
        if None in (longitude, latitude) and re.search(_COORDINATE_WORDS, table.remarks):
            raise InputError(
                f"{path} has a header without one name for each of its {len(table.columns)} columns; "
                "set `longitude` and `latitude` to the numbers of those with degrees"
            )
        usual = [*table.data_columns(), None, None, None][:3]
    else:
        pairs = ([table.find(name) for name in names] for names in _COORDINATES.values())
        usual = next((pair for pair in pairs if None not in pair), [None, None])
        usual.append(next((i for i in map(table.find, _FLUXES) if i is not None), None))

    def column(key: str, given: str | int | None, default: int | None) -> int:
        if (index := default if given is None else table.choose(given)) is None:
            known = ", ".join(f"{i} {name}".strip() for i, name in enumerate(table.headings))
            raise InputError(f"{path} has no column known to be the {key}; set `{key}` to one of: {known}")
        return index

    indices = [column("longitude", longitude, usual[0]), column("latitude", latitude, usual[1])]
    frames = [
        next((frame for frame, names in _COORDINATES.items() if table.find(names[k], [i]) is not None), "")
        for k, i in enumerate(indices)
    ]
    if all(frames) and frames[0] != frames[1]:
        raise InputError(
            f"{path}: {' and '.join(table.headings[i] for i in indices)} are of different frames"
        )
    longitudes, latitudes = (_degrees(table, index) for index in indices)
    if len(bad := np.flatnonzero(~((np.abs(longitudes) < 360.001) & (np.abs(latitudes) <= 90)))):
        raise InputError(
            f"{path}: source {bad[0] + 1} is at ({longitudes[bad[0]]:g}, {latitudes[bad[0]]:g}) degrees, "
            "which is not on the sky; check `longitude` and `latitude`"
        )
    if not with_flux:
        return Catalogue(longitudes, latitudes, frames[0], None, "")
    index = column("flux", flux, usual[2])
    fluxes = table.numbers(index) if np.isnan(table.columns[index]).all() else table.columns[index]
    return Catalogue(longitudes, latitudes, frames[0], fluxes, table.units[index])


def _table(path: Path, extension: str | int | None) -> Table:
    tables = read_fits_tables(path)
    if extension is not None:
        return tables[choose(extension, [table.name for table in tables], "extension", path)]
    return next((table for table in tables if table.columns), tables[0])


def _degrees(table: Table, index: int) -> np.ndarray:
    in_words = re.search(r"(?i)\bin (radians|hours)\b", table.remarks)
    if (
        unit := table.units[index].strip().casefold() or (in_words[1].casefold() if in_words else "")
    ) not in _DEGREES_IN:
        raise InputError(f"{table.path}: column {table.headings[index]} is in {unit!r}, not in deg or rad")
    return table.numbers(index) * _DEGREES_IN[unit]
