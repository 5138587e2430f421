"""Power spectra: reading those of Planck, CAMB, CLASS and healpy, and writing ours."""

import re
from dataclasses import dataclass, replace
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
_ANY = r"[cdn](l|ell)"
_NOISE_OF_T, _NOISE_OF_P = (
    rf"(noise|[cdn](l|ell)?)?({names})(noise|[cdn](l|ell))?"
    for names in ("t|tt|i|ii|temp|temperature|intensity", "e|ee|p|pp|q|qq|qu|pol|polari[sz]ation|b|bb")
)
_FACTOR = re.compile(rf"(?i)\b10 ?(\^|\*\*)|\b1e[+-]?\d|\b{_L} ?(\^|\*\*) ?2")


@dataclass(frozen=True)
class SpectrumFile:
    """What a file holds. `form` ("C_l" or "D_l") and `unit` are empty where it does not say."""

    ell: np.ndarray
    values: np.ndarray
    form: str
    unit: str
    has_camb_columns: bool = False  # L, TT, EE and TE


def read_spectrum(
    path: Path, column: str | int | None, pair: str = "TT", or_only: bool = False
) -> SpectrumFile:
    """EE and BB must be named so.

    With `or_only` the file's one spectrum will do, if it has no name of another pair.
    """
    table, axis = _table_and_axis(path)
    is_only = or_only and len(table.columns) == 2 and table.find(f"{_PAIRS['TT']}|{_POLARISED}") is None
    if column is None and pair != "TT" and (column := table.find(_PAIRS[pair])) is None and not is_only:
        cure = "give its `column`" if or_only else "list EE and BB, each with its `column`"
        raise InputError(f"{path} has no column named {pair}; {cure}")
    found = _read(table, axis, table.value_column(column, axis, _PAIRS["TT"], _ANY, unfit=_POLARISED))
    # CAMB and the Planck archive head their columns "L TT EE ..." and always mean D_l in uK^2.
    return replace(found, form="D_l", unit=found.unit or "uK_CMB^2") if found.has_camb_columns else found


def read_noise_spectrum(path: Path, column: str | int | None, spin: int) -> tuple[SpectrumFile, str]:
    """That of intensity, or with a `spin` of polarisation; and any doubt about the column that was taken."""
    table, axis = _table_and_axis(path)
    if column is not None or not spin:
        index = table.value_column(
            column, axis, _PAIRS["TT"], _NOISE_OF_T, _ANY, unfit=f"{_POLARISED}|{_NOISE_OF_P}"
        )
        return _read(table, axis, index), ""
    columns, doubt = table.value_columns(axis), ""
    named = [i for pattern in (_PAIRS["EE"], _NOISE_OF_P) if (i := table.find(pattern, columns)) is not None]
    is_bare = len(columns) > 1 and not (table.has_header and any(table.headings))  # so TT, EE, ...
    index = (
        named[0] if named else columns[1] if is_bare else table.value_column(None, axis, _PAIRS["TT"], _ANY)
    )
    if not named and (len(columns) > 1 or table.find(f"{_PAIRS['TT']}|{_NOISE_OF_T}", [index]) is not None):
        doubt = f"{path} names no polarised column, so column {table.label(index)} is taken for Q and U"
    elif (of_b := table.find(_PAIRS["BB"], columns)) is not None and not np.allclose(
        table.columns[of_b], table.columns[index], rtol=0.1, atol=0, equal_nan=True
    ):
        doubt = f"{path} has other noise for B than for E, but column {table.label(index)} is taken for both"
    return _read(table, axis, index), doubt and f"{doubt}; set `column` to be sure"


def _table_and_axis(path: Path) -> tuple[Table, int | None]:
    in_fits = is_fits(path)
    tables = [table for table in read_fits_tables(path) if table.columns] if in_fits else [read_table(path)]
    if not tables:
        raise InputError(f"{path} holds no table")
    table = next((table for table in tables if any(table.headings)), tables[0])
    if (axis := table.multipole_column()) is None and not in_fits:
        if len(table.columns) < 2:
            raise InputError(f"{path} needs two columns: l, and the spectrum")
        axis = 0
    return table, axis


def _read(table: Table, axis: int | None, index: int) -> SpectrumFile:
    if _FACTOR.search(re.sub(r"[$\\{}]", "", heading := f"{table.headings[index]} {table.units[index]}")):
        raise InputError(f"{table.path}: column {heading.strip()} has a factor in it; save plain C_l or D_l")
    values = table.numbers(index)
    ell, order = (np.arange(len(values)),) * 2 if axis is None else table.multipoles(axis)
    declared = _declared_in_fits(table, index, axis) if table.cards else _declared(table, index)
    return SpectrumFile(ell, values[order], *declared)


def _declared(table: Table, index: int) -> tuple[str, str, bool]:
    """What a column's heading states, or else the lines above the table: the rest of a `SpectrumFile`."""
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
            return "D_l", unit, False
        if says_c:
            return "" if says_d or re.search(r"\+ ?1 ?\)", text) else "C_l", unit, False
    return "", unit, {"L", "TT", "EE", "TE"} <= set(table.names)


def _declared_in_fits(table: Table, index: int, axis: int | None) -> tuple[str, str, bool]:
    name = table.headings[index]
    # HEALPix's own files, with a TEMPERATURE column and none for l, hold C_l by definition.
    is_c = _SAYS_C.search(name) or (axis is None and table.headings[0].upper().startswith("TEMPERATURE"))
    return "D_l" if _SAYS_D.search(name) else "C_l" if is_c else "", table.units[index], False


def spectrum_text(title: str, unit: str, **columns: np.ndarray) -> bytes:
    """A table of l and the named columns, which start at l = 0."""
    lines = [f"# {ascii(title)[1:-1]}", f"# unit: ({unit})^2", "# " + " ".join(["l", *columns])]
    rows, form = np.column_stack(list(columns.values())).tolist(), "%d" + " %.10e" * len(columns)
    lines += [form % (ell, *row) for ell, row in enumerate(rows)]
    return ("\n".join(lines) + "\n").encode()
