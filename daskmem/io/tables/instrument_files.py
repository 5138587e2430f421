"""Beams and bandpasses, from text, from HEALPix window files, and from Planck's RIMO files."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from daskmem.base.errors import InputError
from daskmem.io.fits_files import choose, is_fits
from daskmem.io.tables.fits_tables import read_fits_tables
from daskmem.io.tables.table import FREQUENCY, Table, simplified
from daskmem.io.tables.text_tables import read_table

_GHZ_PER = {"hz": 1e-9, "khz": 1e-6, "mhz": 1e-3, "ghz": 1.0, "thz": 1e3}
_GHZ_PER |= dict.fromkeys(["1/cm", "cm-1", "/cm"], 29.9792458)
_GHZ_TIMES = {"cm": 29.9792458, "mm": 299.792458} | dict.fromkeys(["um", "\u03bcm", "micron"], 299792.458)
_PREFIXES = {
    "kilo": "k",
    "mega": "m",
    "giga": "g",
    "tera": "t",
    "103": "k",
    "106": "m",
    "109": "g",
    "1012": "t",
}
_UNIT_IN_WORDS = re.compile(r"(?im)\bfreq[a-z]*[^\w\n]*(?:(?:is |are )?in\W+)?([kmgt]?Hz)\b(?!\W*\d)")

_NEAR = 0.12  # how far a channel's nominal frequency may be from its real one
_BEAM = r"(b|bl|bell|beam)(t|i|temp|temperature)?|t|temperature|nominal|.*transfer.*"
_SQUARED = r"tt2tt|(b|beam|w)(2|sq|squared)(l|ell)?|(b|w)(l|ell)(2|sq|squared)|.*squared.*|blbl|beampower"
_WINDOW = r"w|wl|well|tt|window|windowfunction"
_DEFINES_SQUARE = re.compile(r"(?i)W[_(]?l\)?\s*=\s*B[_(]?l\)?\s*(\^|\*\*)\s*2|\bsquared (beam|window)")
_POLARISED = r"(b|bl|bell|beam)?(e|b|p|pol|ee|bb|te)(2\w\w)?(?<!^b)|gradient|curl|polari[sz]ation"
_INTENSITY = r"(b|bl|bell|beam)?(t|i|temp|temperature)"
_OF_E = r"(b|bl|bell|beam)?(e|p|pol|ee|pp|q|qu|spin2)|gradient|polari[sz]ation"
_TRANSFER = r"(t|tf|f)(l|ell)?|tt|.*transfer.*|.*filter.*"
_TRANSMISSION = r"trans.*|response|weights?|bandpass|passband|throughput|tau|gain|t|s21|spectrum"


class Beam(NamedTuple):
    """`values` (l) from l = 0 to where the file ends. `squared` is None where the file is ambiguous."""

    values: np.ndarray
    squared: bool | None
    extension: str
    doubt: str  # about the column that was taken


def read_beam(
    path: Path, ghz: float, column: str | int | None, extension: str | int | None, spin: int = 0
) -> Beam:
    """`ghz` picks a RIMO's extension if none is named. With a `spin`, a column for E stands in for T's."""
    table = _extension(path, r"BEAMWF_F?(\d+)X\1", ghz, extension) if is_fits(path) else read_table(path)
    axis = table.multipole_column()
    by_frequency = [name for name in map(simplified, table.names) if _is_for(name, ghz)]
    is_for_t = column is None or table.find(_INTENSITY, [table.choose(column)]) is not None
    if spin and is_for_t and (of_e := table.find(_OF_E)) is not None:
        column = of_e
    index = table.value_column(column, axis, *by_frequency, _BEAM, _SQUARED, _WINDOW, unfit=_POLARISED)
    doubt = ""
    if spin and column is None and not by_frequency and len(beams := _like_columns(table, axis, index)) > 1:
        index = index if table.has_header and any(table.headings) else beams[1]  # T, E, B, as healpy's are
        doubt = (
            f"{path} names no column for E, so column {table.label(index)} is taken; set `column` to be sure"
        )
    values = table.numbers(index)
    if axis is None:
        first = table.cards.get("LMIN_NOM", table.cards.get("LMIN"))
        ell = np.arange(len(values)) + (first if isinstance(first, int) else 0)
    else:
        ell, order = table.multipoles(axis)
        values = values[order]
    if ell[0] > 2:
        raise InputError(f"{path} starts at l = {ell[0]:g}; a beam must start at l = 0, 1 or 2")
    end = len(np.trim_zeros(~np.isnan(values), "b")) or len(values)
    values = np.interp(np.arange(int(ell[end - 1]) + 1), ell[:end], values[:end])
    return Beam(values, _is_squared(table, index), table.name, doubt)


def read_transfer(
    path: Path, ghz: float, column: str | int | None, extension: str | int | None, spin: int
) -> tuple[np.ndarray, np.ndarray]:
    """A transfer function's multipoles and values. With a `spin`, a column for E stands in for T's."""
    table = _extension(path, r"TRANSFER_F?(\d+)", ghz, extension) if is_fits(path) else read_table(path)
    axis = table.multipole_column()
    if column is None and spin:
        column = table.find(_OF_E)
    by_frequency = [name for name in map(simplified, table.names) if _is_for(name, ghz)]
    values = table.numbers(table.value_column(column, axis, *by_frequency, _TRANSFER, unfit=_POLARISED))
    if axis is None:
        return np.arange(len(values)), values
    ell, order = table.multipoles(axis)
    return ell, values[order]


def _like_columns(table: Table, axis: int | None, index: int) -> list[int]:
    """Those that start as this one does, as other beams would and errors would not."""
    starts = {i: np.nanmax(table.columns[i][:4], initial=0) for i in {index, *table.value_columns(axis)}}
    return sorted(i for i, start in starts.items() if abs(start - starts[index]) < 0.2 * starts[index])


def _is_for(name: str, ghz: float) -> bool:
    """As bl_100 is, in a table with a column for each channel."""
    match = re.fullmatch(r"[a-z]*(\d{2,4})(ghz)?", name)
    return bool(match and abs(int(match[1]) / max(ghz, 1) - 1) < _NEAR)


def _is_squared(table: Table, index: int) -> bool | None:
    name = simplified(table.names[index])
    if re.fullmatch(_SQUARED, name):
        return True
    if re.fullmatch(r"b|bl|bell|blt|nominal", name):
        return False
    if _DEFINES_SQUARE.search(table.remarks):
        return True if table.has_header and name else None
    is_window = table.has_header and re.fullmatch(_WINDOW, name)
    return None if is_window or table.path.name.casefold().startswith("wl_") else False


def read_bandpass(
    path: Path, ghz: float, column: str | int | None, extension: str | int | None
) -> tuple[np.ndarray, np.ndarray, str]:
    """Frequencies in GHz, transmission, and the name of the extension that they came from, if any."""
    table = _extension(path, r"BANDPASS_F?(\d+)", ghz, extension) if is_fits(path) else read_table(path)
    frequencies, values, unit = _curve(
        table, column, *(n for n in map(simplified, table.names) if _is_for(n, ghz)), _TRANSMISSION
    )
    return frequencies, 10 ** (values / 10) if unit.casefold() == "db" else values, table.name


def read_curve(path: Path, column: str | int | None) -> tuple[np.ndarray, np.ndarray, str]:
    """A text table's frequencies in GHz, its values, and their unit if it states one."""
    return _curve(read_table(path), column)


def _curve(table: Table, column: str | int | None, *names: str) -> tuple[np.ndarray, np.ndarray, str]:
    if len(table.columns) < 2:
        raise InputError(f"{table.path} needs two columns: frequency in GHz, and a value")
    units = list(map(_plain_unit, table.units))
    by_unit = [i for i, unit in enumerate(units) if unit in _GHZ_PER]
    named = [table.find(FREQUENCY, by_unit), table.find(FREQUENCY), *by_unit]
    # A title's words may pass for headings, but only a column that keeps rising or falling is an axis.
    steady = [
        i
        for i in range(len(table.columns))
        if abs(np.sign(np.diff(table.columns[i])).sum()) > 0.9 * len(table.columns[i]) - 2
    ]
    axis = next(
        i
        for i in [*(i for i in named if table.cards or i in steady or not steady), *table.data_columns(), 0]
        if i is not None
    )
    if not table.cards and not re.fullmatch(FREQUENCY, simplified(table.names[axis])) and axis not in named:
        table = replace(table, headings=[""] * len(units))
    other_axes = r"wavenumber|wavelength|lambda"
    index, unit = table.value_column(column, axis, *names, unfit=other_axes), units[axis]
    # Both RIMOs call the column WAVENUMBER, though LFI's holds GHz: only its unit tells.
    if not unit and not (table.cards and table.find(other_axes, [axis]) is not None):
        stated = {found.casefold() for found in _UNIT_IN_WORDS.findall(table.remarks)}
        unit = stated.pop() if len(stated) == 1 else "ghz"
    if unit not in _GHZ_PER | _GHZ_TIMES:
        raise InputError(
            f"{table.path}: column {table.headings[axis]} has the unit {table.units[axis]!r}, "
            "not Hz, MHz, GHz, 1/cm, mm or um"
        )
    with np.errstate(divide="ignore"):
        numbers = table.numbers(axis)
        ghz = numbers * _GHZ_PER[unit] if unit in _GHZ_PER else _GHZ_TIMES[unit] / numbers
    return ghz, table.numbers(index), table.units[index]


def _plain_unit(unit: str) -> str:
    unit = re.sub(r"\\(math)?rm|[\s^*${}]|^in\b", "", unit.partition(",")[0]).casefold().removesuffix("s")
    unit = re.sub(r"^1e\+?0?", "10", unit.replace("hertz", "hz"))
    return re.sub(f"^({'|'.join(_PREFIXES)})(?=hz)", lambda match: _PREFIXES[match[1]], unit)


def _extension(path: Path, per_channel: str, ghz: float, wanted: str | int | None) -> Table:
    """The extension named, or the one whose name says that it is for `ghz`, or the only table."""
    tables = read_fits_tables(path)
    nominal = {t.name: int(match[1]) for t in tables if (match := re.fullmatch(per_channel, t.name))}
    if wanted is None and nominal:
        wanted = min(nominal, key=lambda name: abs(nominal[name] - ghz))
        if abs(nominal[wanted] / ghz - 1) > _NEAR:
            raise InputError(
                f"{path} has nothing near {ghz:g} GHz; set `extension` to one of {', '.join(nominal)}"
            )
    if wanted is None:
        filled = [i for i, table in enumerate(tables) if table.columns]
        filled = [i for i in filled if tables[i].name == "TT"] or filled
        filled = [i for i in filled if any(tables[i].headings)] or filled
        if len(filled) != 1:
            names = ", ".join(tables[i].name for i in filled) or "none"
            raise InputError(
                f"{path} does not hold one table, or an image of a few rows; "
                f"set `extension` to the right one of: {names}"
            )
        wanted = filled[0]
    table = tables[choose(wanted, [table.name for table in tables], "extension", path)]
    if not table.columns:
        raise InputError(f"{path}: extension {wanted!r} has no columns of numbers")
    twins = [i for i, other in enumerate(tables) if other.name == table.name]
    if isinstance(wanted, str) and not all(_bytes_of(tables[i]) == _bytes_of(table) for i in twins):
        raise InputError(
            f"{path}: extensions {twins} share the name {wanted} but differ; choose one by number"
        )
    return table


def _bytes_of(table: Table) -> list[bytes]:
    return [column.tobytes() for column in table.columns]
