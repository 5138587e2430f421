"""Text files as people save them."""

import codecs
import gzip
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from daskmem.errors import InputError
from daskmem.io.fits_tables import blaming, first_bytes, is_gzip

MAX_TEXT_BYTES = 2**26
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Fortran writes D for E, and drops the letter before a three-digit exponent.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([+-]?\d+)|([+-]\d{3}))?")
_NOT_FINITE = re.compile(r"(?i)[+-]?(nan|inf|infinity)")


def read_text(path: Path, strict: bool = False) -> str:
    """Decode UTF-8, 16 or 32, with plain newlines. Other bytes are an error if `strict`, else Latin-1."""
    raw = first_bytes(path, MAX_TEXT_BYTES + 1)
    if is_gzip(path):
        with blaming(path), gzip.open(path) as file:
            raw = file.read(MAX_TEXT_BYTES + 1)
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over {MAX_TEXT_BYTES >> 20} MB, too large for a text file; is it a map?")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if strict or encoding != "utf-8-sig":
            line = raw[: error.start].count(b"\n") + 1
            raise InputError(f"{path}, line {line}: this is not Unicode text; save it as UTF-8") from None
        text = raw.decode("latin-1")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


@dataclass(frozen=True)
class TextTable:
    """The numbers (row, column), the lines above them, and the columns' names if a line gives them."""

    values: np.ndarray
    preamble: str
    names: list[str]


def read_table(path: Path) -> TextTable:
    """Read columns of numbers split by spaces, tabs, commas or semicolons, below any titles."""
    preamble: list[str] = []
    rows: list[list[float]] = []
    text = unicodedata.normalize("NFKC", read_text(path)).replace("\u2212", "-")
    for number, line in enumerate(text.split("\n"), 1):
        cells = _cells(re.split(r"[#!%]", line)[0])
        values = [_number(cell) for cell in cells]
        if not rows and (not cells or values[0] is None or _is_title(cells)):
            if _cells(line.lstrip("#!% ")):
                preamble.append(line)
        elif cells:
            if None in values:
                raise InputError(f"{path}, line {number}: {cells[values.index(None)]!r} is not a number")
            if rows and len(values) != len(rows[0]):
                raise InputError(f"{path}, line {number}: {len(values)} columns, not {len(rows[0])} as above")
            rows.append([value for value in values if value is not None])
    if not rows:
        raise InputError(f"{path} holds no rows of numbers")
    return TextTable(np.array(rows), "\n".join(preamble), _column_names(preamble, len(rows[0])))


def _cells(line: str) -> list[str]:
    line = line.strip(" \t,;")
    if re.search(r"[;\t]|\d +[\d+-]", line) and not re.search(r",(?!\d)|\.\d*,|,\d*\.", line):
        line = line.replace(",", ".")  # the columns are split by something else: a decimal comma
    line = re.sub(r'"([+-]?\d+),(\d+(?:[eE][+-]?\d+)?)"', r"\1.\2", line)
    cells = [cell.strip("\"'") for cell in re.split(r"\s*[,;|]\s*|\s+", line)]
    return cells if any(cells) else []


def _is_title(cells: list[str]) -> bool:
    """Whether a line that starts with a number goes on in words, as "100 GHz bandpass" does."""
    return any(cell.isalpha() and _number(cell) is None for cell in cells)


def _number(cell: str) -> float | None:
    if match := _NUMBER.fullmatch(cell):
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    return float(cell) if _NOT_FINITE.fullmatch(cell) else None


def _column_names(preamble: list[str], count: int) -> list[str]:
    for line in reversed(preamble):
        bare = re.sub(r"\[[^]]*\]|(?<=\s)\([^)]*\)|\b\d+:", "", line.lstrip("#!% "))
        if len(names := [name for name in _cells(bare) if name]) == count:
            return names
    return [""] * count
