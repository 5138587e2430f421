"""Power spectra: reading those of Planck, CAMB, CLASS and healpy, and writing ours."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from daskmem.errors import InputError
from daskmem.io.fits_tables import choose, is_fits, read_fits_tables
from daskmem.io.instrument_files import checked_multipoles
from daskmem.io.text import TextTable, read_table

DIMENSIONLESS = "dimensionless"  # (Delta T / T)^2
_L = r"(?:l|ell)"
_SAYS_C, _SAYS_D = (re.compile(rf"(?i)(?<![a-z]){letter}_?{_L}(?![a-z])") for letter in "CD")
_DEFINES_D = re.compile(rf"(?i){_L} ?\*? ?\( ?{_L} ?\+ ?1 ?\)(?:[\W\d]|pi)*C_?{_L}")  # l(l+1) C_l / 2 pi
_SQUARED_UNIT = re.compile(
    r"(?i)(?<![a-z])((?:(?:micro|mu|\u03bc)[ -]?|[num])?K(?:_?(?:CMB|RJ))?|[km]?Jy ?/ ?sr)[\])]?(?:\^|\*\*)?2"
)


@dataclass(frozen=True)
class SpectrumFile:
    """What a file holds. `form` ("C_l" or "D_l") and `unit` are empty where it does not say."""

    ell: np.ndarray
    values: np.ndarray
    form: str
    unit: str


def read_spectrum(path: Path, column: str | int | None) -> SpectrumFile:
    if is_fits(path):
        return _read_fits(path, column)
    table = read_table(path)
    if len(table.names) < 2:
        raise InputError(f"{path} needs two columns: l, and the spectrum")
    names = [name.upper() for name in table.names]
    index = choose(("TT" if "TT" in names else 1) if column is None else column, table.names, "column", path)
    ell = checked_multipoles(table.values[:, 0], path)
    return SpectrumFile(ell, table.values[:, index], *_declared(table, table.names[index]))


def _declared(table: TextTable, name: str) -> tuple[str, str]:
    """The form and the unit that the lines above a table state for the column `name`."""
    preamble, name = (re.sub(r"\\(math)?rm ?|[$\\{}]", "", text) for text in (table.preamble, name))  # LaTeX
    units = {re.sub("[ -]", "", found) + "^2" for found in _SQUARED_UNIT.findall(preamble)}
    units = units or ({DIMENSIONLESS} if DIMENSIONLESS in preamble.casefold() else set())
    unit = " or ".join(sorted(units))  # several make no known unit, so the user is asked
    for text in (name, preamble):
        says_c, says_d = bool(_SAYS_C.search(text)), bool(_SAYS_D.search(text))
        if _DEFINES_D.search(text) or (says_d and not says_c):
            return "D_l", unit
        if says_c:
            return "" if says_d or re.search(r"\+ ?1 ?\)", text) else "C_l", unit
    # CAMB and the Planck archive head their columns "L TT EE ..." and always mean D_l in uK^2.
    if table.names[:2] == ["L", "TT"] and {"EE", "TE"} <= set(table.names):
        return "D_l", unit or "uK_CMB^2"
    return "", unit


def _read_fits(path: Path, column: str | int | None) -> SpectrumFile:
    table = next((table for table in read_fits_tables(path) if table.columns), None)
    if table is None:
        raise InputError(f"{path} holds no table")
    has_ell = table.names[0].casefold() in ("l", "ell")
    index = choose(int(has_ell) if column is None else column, table.names, "column", path)
    name, values = table.names[index], table.columns[index]
    ell = checked_multipoles(table.columns[0], path) if has_ell else np.arange(len(values))
    # HEALPix's own files, with a TEMPERATURE column and none for l, hold C_l by definition.
    is_c = _SAYS_C.search(name) or (not has_ell and table.names[0].upper().startswith("TEMPERATURE"))
    return SpectrumFile(
        ell, values, "D_l" if _SAYS_D.search(name) else "C_l" if is_c else "", table.units[index]
    )


def spectrum_text(title: str, unit: str, **columns: np.ndarray) -> bytes:
    """A table of l and the named columns, which start at l = 0."""
    lines = [f"# {ascii(title)[1:-1]}", f"# unit: ({unit})^2", "# " + " ".join(["l", *columns])]
    rows = np.column_stack(list(columns.values())).tolist()
    lines += [f"{ell} " + " ".join(f"{value:.10e}" for value in row) for ell, row in enumerate(rows)]
    return ("\n".join(lines) + "\n").encode()
