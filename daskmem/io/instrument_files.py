"""Beams and bandpasses, from text, from HEALPix window files, and from Planck's RIMO files."""

import re
from pathlib import Path

import numpy as np

from daskmem.errors import InputError
from daskmem.io.fits_tables import FitsTable, choose, is_fits, read_fits_tables
from daskmem.io.text import read_table

_GHZ_PER = {"ghz": 1.0, "hz": 1e-9, "mhz": 1e-3, "thz": 1e3, "1/cm": 29.9792458, "cm-1": 29.9792458}


def read_beam(path: Path, ghz: float, column: str | int | None, extension: str | int | None) -> np.ndarray:
    """b_l from l = 0 to where the file ends. `ghz` picks a RIMO's extension if none is named."""
    if is_fits(path):
        table = _extension(path, r"BEAMWF_F?(\d+)X\1", ghz, extension)
        values, names = table.columns, table.names
        has_ell = names[0].casefold() in ("l", "ell", "multipole")
    else:
        text = read_table(path)
        values, names = list(text.values.T), text.names
        has_ell = len(values) > 1 and np.array_equal(values[0], values[0].round())
    beam = values[int(has_ell) if column is None else choose(column, names, "column", path)]
    if has_ell:
        ell = checked_multipoles(values[0], path)
        if ell[0] > 2:
            raise InputError(f"{path} starts at l = {ell[0]}; a beam must start at l = 0, 1 or 2")
        beam = np.interp(np.arange(ell[-1] + 1), ell, beam)
    return beam


def checked_multipoles(column: np.ndarray, path: Path) -> np.ndarray:
    whole = np.all((column == column.round()) & (column >= 0) & (column <= 10**6))
    if not whole or np.any(np.diff(column) <= 0):
        raise InputError(f"{path}: the first column must be l, in rising whole numbers")
    return column.astype(int)


def read_bandpass(
    path: Path, ghz: float, column: str | int | None, extension: str | int | None
) -> tuple[np.ndarray, np.ndarray, str]:
    """Frequencies in GHz, transmission, and the name of the extension that they came from, if any."""
    if not is_fits(path):
        return *read_curve(path, column), ""
    table = _extension(path, r"BANDPASS_F?(\d+)", ghz, extension)
    # Both RIMOs call the column WAVENUMBER, though LFI's holds GHz: only its unit tells.
    unit = re.sub(r"[\s^*]", "", table.units[0]).casefold()
    if unit not in _GHZ_PER:
        raise InputError(f"{path}: column {table.names[0]} has the unit {table.units[0]!r}, not GHz or 1/cm")
    values = table.columns[choose(1 if column is None else column, table.names, "column", path)]
    return table.columns[0] * _GHZ_PER[unit], values, table.name


def read_curve(path: Path, column: str | int | None) -> tuple[np.ndarray, np.ndarray]:
    """A text table's first column, frequency in GHz, and another: by default the second."""
    table = read_table(path)
    if len(table.names) < 2:
        raise InputError(f"{path} needs two columns, the first of them frequency in GHz")
    return table.values[:, 0], table.values[
        :, choose(1 if column is None else column, table.names, "column", path)
    ]


def _extension(path: Path, per_channel: str, ghz: float, wanted: str | int | None) -> FitsTable:
    """The extension named, or the one whose name says that it is for `ghz`, or the first table."""
    tables = read_fits_tables(path)
    nominal = {t.name: int(match[1]) for t in tables if (match := re.fullmatch(per_channel, t.name))}
    if wanted is None and nominal:
        wanted = min(nominal, key=lambda name: abs(nominal[name] - ghz))
        if abs(nominal[wanted] / ghz - 1) > 0.12:
            raise InputError(
                f"{path} has nothing near {ghz:g} GHz; set `extension` to one of {', '.join(nominal)}"
            )
    if wanted is None:
        filled = [i for i, table in enumerate(tables) if table.columns]
        if len(filled) != 1:
            names = ", ".join(tables[i].name for i in filled) or "none"
            raise InputError(f"{path} does not hold one table; set `extension` to the right one of: {names}")
        wanted = filled[0]
    table = tables[choose(wanted, [table.name for table in tables], "extension", path)]
    if not table.columns:
        raise InputError(f"{path}: extension {wanted!r} has no columns of numbers")
    twins = [i for i, other in enumerate(tables) if other.name == table.name]
    if isinstance(wanted, str) and not all(np.array_equal(tables[i].columns, table.columns) for i in twins):
        raise InputError(
            f"{path}: extensions {twins} share the name {wanted} but differ; choose one by number"
        )
    return table
