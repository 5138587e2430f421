"""Power spectra: reading those of Planck, CAMB, CLASS and healpy, and writing ours."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from daskmem.base.errors import InputError
from daskmem.io.fits_files import is_fits
from daskmem.io.tables.fits_tables import read_fits_tables
from daskmem.io.tables.table import Table
from daskmem.io.tables.text_tables import read_table

DIMENSIONLESS = "dimensionless"  # (Delta T / T)^2
_L = r"(?:l|ell)"
_SAYS_C, _SAYS_D = (
    re.compile(rf"(?i)(?<![a-z]){letter}_?{_L}(?:TT|EE|BB)?(?![a-z])") for letter in ("[CN]", "D")
)
_DEFINES_D = re.compile(rf"(?i){_L} ?\*? ?\( ?{_L} ?\+ ?1 ?\)(?:[\W\d]|pi)*C_?{_L}")  # l(l+1) C_l / 2 pi
_SQUARED_UNIT = re.compile(
    r"(?i)(?<![a-z])((?:(?:micro|mu|\u03bc)[ -]?|[num])?K(?:_?(?:CMB|RJ))?|[km]?Jy ?/ ?sr)[\])]?(?:\^|\*\*)?2"
)
_PAIRS = {
    pair: rf"([cdn](l|ell)?)?{pair.lower()}([cdn](l|ell))?|{word}"
    for pair, word in {"TT": "temperature", "EE": "gradient", "BB": "curl"}.items()
}
_POLARISED = r"([cdn](l|ell)?)?(ee|bb|te|tb|eb|pp)([cdn](l|ell))?|gradient|curl"
_FACTOR = re.compile(rf"(?i)\b10 ?(\^|\*\*)|\b1e[+-]?\d|\b{_L} ?(\^|\*\*) ?2")


@dataclass(frozen=True)
class SpectrumFile:
    """What a file holds. `form` ("C_l" or "D_l") and `unit` are empty where it does not say."""

    ell: np.ndarray
    values: np.ndarray
    form: str
    unit: str


def read_spectrum(
    path: Path, column: str | int | None, pair: str = "TT", or_any: bool = False, or_only: bool = False
) -> SpectrumFile:
    """EE and BB must be named so, unless with `or_any` the file's one spectrum will do.

    With `or_only` it will do if it has no name of another pair, and no other stands beside it.
    """
    in_fits = is_fits(path)
    tables = [table for table in read_fits_tables(path) if table.columns] if in_fits else [read_table(path)]
    if not tables:
        raise InputError(f"{path} holds no table")
    table = next((table for table in tables if any(table.headings)), tables[0])
    if (axis := table.multipole_column()) is None and not in_fits:
        if len(table.columns) < 2:
            raise InputError(f"{path} needs two columns: l, and the spectrum")
        axis = 0
    or_any |= or_only and len(table.columns) == 2 and table.find(f"{_PAIRS['TT']}|{_POLARISED}") is None
    if column is None and pair != "TT" and (column := table.find(_PAIRS[pair])) is None and not or_any:
        cure = "give its `column`" if or_only else "list EE and BB, each with its `column`"
        raise InputError(f"{path} has no column named {pair}; {cure}")
    index = table.value_column(column, axis, _PAIRS["TT"], r"[cdn](l|ell)", unfit=_POLARISED)
    if _FACTOR.search(re.sub(r"[$\\{}]", "", heading := f"{table.headings[index]} {table.units[index]}")):
        raise InputError(f"{path}: column {heading.strip()} has a factor in it; save plain C_l or D_l")
    values = table.numbers(index)
    ell, order = (np.arange(len(values)),) * 2 if axis is None else table.multipoles(axis)
    declared = _declared_in_fits(table, index, axis) if in_fits else _declared(table, index)
    return SpectrumFile(ell, values[order], *declared)


def _declared(table: Table, index: int) -> tuple[str, str]:
    """The form and the unit that a column's heading states, or else the lines above the table."""
    preamble, name = (
        re.sub(r"\\(math)?rm ?|[$\\{}]", "", text)  # LaTeX
        for text in (table.remarks, f"{table.headings[index]} {table.units[index]}")
    )
    written = _SQUARED_UNIT.findall(name) or _SQUARED_UNIT.findall(preamble)
    units = {re.sub("[ -]", "", found) + "^2" for found in written}
    units = units or ({DIMENSIONLESS} if DIMENSIONLESS in preamble.casefold() else set())
    unit = " or ".join(sorted(units))  # several make no known unit, so the user is asked
    for text in (name, preamble):
        says_c, says_d = bool(_SAYS_C.search(text)), bool(_SAYS_D.search(text))
        if _DEFINES_D.search(text) or (says_d and not says_c):
            return "D_l", unit
        if says_c:
            return "" if says_d or re.search(r"\+ ?1 ?\)", text) else "C_l", unit
    # CAMB and the Planck archive head their columns "L TT EE ..." and always mean D_l in uK^2.
    if {"L", "TT", "EE", "TE"} <= set(table.names):
        return "D_l", unit or "uK_CMB^2"
    return "", unit


def _declared_in_fits(table: Table, index: int, axis: int | None) -> tuple[str, str]:
    name = table.headings[index]
    # HEALPix's own files, with a TEMPERATURE column and none for l, hold C_l by definition.
    is_c = _SAYS_C.search(name) or (axis is None and table.headings[0].upper().startswith("TEMPERATURE"))
    return "D_l" if _SAYS_D.search(name) else "C_l" if is_c else "", table.units[index]


def spectrum_text(title: str, unit: str, **columns: np.ndarray) -> bytes:
    """A table of l and the named columns, which start at l = 0."""
    lines = [f"# {ascii(title)[1:-1]}", f"# unit: ({unit})^2", "# " + " ".join(["l", *columns])]
    rows, form = np.column_stack(list(columns.values())).tolist(), "%d" + " %.10e" * len(columns)
    lines += [form % (ell, *row) for ell, row in enumerate(rows)]
    return ("\n".join(lines) + "\n").encode()
