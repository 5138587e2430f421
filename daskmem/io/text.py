"""Text files as people save them."""

import codecs
import gzip
import re
import unicodedata
from collections import Counter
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
    """Read columns split by spaces, tabs, commas or semicolons, below any titles. Words become NaN."""
    lines = unicodedata.normalize("NFKC", read_text(path)).replace("\u2212", "-").split("\n")
    rows = {n: cells for n, line in enumerate(lines, 1) if (cells := _cells(re.split(r"[#!%]", line)[0]))}
    numbers = {n: [_number(cell) for cell in cells] for n, cells in rows.items()}
    kinds = {n: tuple(value is not None for value in values) for n, values in numbers.items()}
    counts = Counter(kind for kind in kinds.values() if kind[0])
    if not counts:
        raise InputError(f"{path} holds no rows of numbers")
    usual = max(counts, key=lambda kind: (counts[kind], sum(kind)))
    first = min(n for n in rows if kinds[n] == usual)
    # A line just above with nearly as many numbers is a damaged row, not a title.
    while sum(kinds.get(first - 1, ())) >= max(sum(usual) - 1, 1) and len(rows[first - 1]) <= len(usual) + 1:
        if _is_title(rows[first - 1]):
            break
        first -= 1

    body = [n for n in rows if n >= first]
    for n in body:
        for cell, is_number, should_be in zip(rows[n], kinds[n], usual, strict=False):
            if (should_be or not cell) and not is_number:
                raise InputError(f"{path}, line {n}: {cell!r} is not a number; start a title with #")
        if len(rows[n]) != len(usual):
            raise InputError(f"{path}, line {n}: {len(rows[n])} columns, where other rows have {len(usual)}")
    with_commas = [(n, cell) for n in body for cell in rows[n] if "," in cell]
    if with_commas and all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for _, cell in with_commas):
        n, cell = with_commas[0]
        raise InputError(f"{path}, line {n}: the comma in {cell!r} is ambiguous; use a point, or none")
    values, preamble = np.array([numbers[n] for n in body], float), lines[: first - 1]
    return TextTable(values, "\n".join(preamble), _column_names(preamble, len(usual)))


def _cells(line: str) -> list[str]:
    """A comma between digits stays in its cell if that is quoted, or if something else splits the columns."""
    line = line.strip(" \t,;")
    inner = r"(?:(?<=\d),(?=\d))?" if re.search(r"[;\t]|\d +[\d+-]", line) else ""
    quoted, bare, empty = r'"[^"]*"', rf"(?:[^\s,;|]{inner})+", r"(?<=[,;])\s*(?=[,;])"
    cells = [cell.strip("\"' \t") for cell in re.findall(f"{quoted}|{bare}|{empty}", line)]
    return cells if any(cells) else []


def _is_title(cells: list[str]) -> bool:
    """As "100 GHz bandpass" is."""
    return sum(cell.isalpha() and _number(cell) is None for cell in cells) > 1


def _number(cell: str) -> float | None:
    if match := _NUMBER.fullmatch(cell.replace(",", ".")):
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    return float(cell) if _NOT_FINITE.fullmatch(cell) else None


def _column_names(preamble: list[str], count: int) -> list[str]:
    for line in reversed(preamble):
        bare = re.sub(r"\[[^]]*\]|(?<=\s)\([^)]*\)|\b\d+:", "", line.lstrip("#!% "))
        if len(names := [name for name in _cells(bare) if name]) == count and names[0][0].isalpha():
            return names
    return [""] * count
