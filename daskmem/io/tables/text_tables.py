"""Tables in text, as people, spreadsheets and pandas save them."""

import re
import unicodedata
from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np

from daskmem.base.errors import InputError
from daskmem.io.tables.table import FREQUENCY, MULTIPOLE, Table, simplified, split_heading
from daskmem.io.tables.text import read_text

_MOST_BYTES, _MOST_LINES, _MOST_CELLS = 2**25, 250_000, 1_500_000  # a table then takes under 300 MB to read
# Fortran writes D for E, and drops the letter before a three-digit exponent.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([+-]?\d+)|([+-]\d{3}))?")
_NOT_FINITE = re.compile(r"(?i)[+-]?(nan|inf|infinity)")
_SPREADSHEET_ERROR = re.compile(r"#(?:N/[AD]|NV|[\u00a1\u00bf]?[^\W\da-z_]{3,10}(?:/0)?[!?])|Err:5\d\d")
_BEFORE_COMMENT = re.compile(
    rf'(?:"[^"]*"|(?:{_SPREADSHEET_ERROR.pattern})(?![^\s,;])|(?<=[A-Za-z])#(?=\w)|[^#!%])*'
)
_PLAIN_ROW = re.compile(r"[0-9.eE+ -]*")
_BRACKETED = re.compile(r'"[^"]*"|\s*\[[^]]*\]|\s*\((?:[^()]|\([^()]*\))*\)')
_ECSV_UNIT = re.compile(r"name: ([^,]+), unit: ([^,}]+)")


def read_table(path: Path) -> Table:
    """Columns split by spaces, tabs, commas or semicolons, below any titles."""
    lines = _within_limits(read_text(path, _MOST_BYTES), path).replace("\u2212", "-").split("\n")
    rows = {n: cells for n, line in enumerate(lines, 1) if (cells := _cells(line))}
    first, usual = _start_of_body(rows, lines, path)
    below = [n for n in rows if n > first][:2]
    if rows[first] == [str(i) for i in range(len(usual))] and _is_numbering([rows[n] for n in below]):
        lines[first - 1], first = "", below[0]
    body, faults = {n: cells for n, cells in rows.items() if n >= first}, {}
    for n, cells in body.items():
        if len(cells) < len(usual) == len(between_tabs := lines[n - 1].split("\t")):
            cells[:] = [cell.strip() for cell in between_tabs]
        if len(cells) < len(usual) and lines[n - 1].rstrip(" ").endswith((",", ";", "\t")):
            cells += [""] * (len(usual) - len(cells))
        if len(cells) != len(usual):
            raise InputError(
                f"{path}, line {n}: {len(cells)} columns, where other rows have {len(usual)}; "
                "start a title with #"
            )
    numbers = [[_number(cell) for cell in cells] for cells in body.values()]
    for (n, cells), values in zip(body.items(), numbers, strict=True):
        for index in (i for i, value in enumerate(values) if value is None and i not in faults):
            cause = "not a number; start a title with #" if cells[index] else "not a number, but blank"
            cause = "a spreadsheet's error; mend it" if _SPREADSHEET_ERROR.fullmatch(cells[index]) else cause
            faults[index] = f"{path}, line {n}: {cells[index]!r} is {cause}"
    with_commas = [(n, c) for n, cells in body.items() for c in cells if "," in c and _number(c) is not None]
    if with_commas and all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for _, cell in with_commas):
        n, cell = with_commas[0]
        raise InputError(f"{path}, line {n}: the comma in {cell!r} is ambiguous; use a point, or none")

    columns, preamble = list(np.array(numbers, float).T), lines[: first - 1]
    headings, units, has_index = _header(preamble, columns)
    return Table(path, columns, headings, units, "\n".join(preamble), has_index=has_index, faults=faults)


def _within_limits(text: str, path: Path) -> str:
    """The text with look-alike characters made plain, unless reading it would take too much memory."""
    if text.isascii() or len(text) < _MOST_BYTES / 16:  # one character can stand for many
        text = unicodedata.normalize("NFKC", text)
        cells = islice(re.finditer(r"[^\s,;|]+|[,;](?=\s*[,;])", text), _MOST_CELLS + 1)
        if text.count("\n") <= _MOST_LINES and sum(1 for _ in cells) <= _MOST_CELLS:
            return text
    raise InputError(
        f"{path} is too large for a text table, which may have {_MOST_LINES} lines and {_MOST_CELLS} values; "
        "is it a map? Save a table as large as this as FITS"
    )


def _is_numbering(below: list[list[str]]) -> bool:
    """Whether a first row of 0, 1, ... is pandas' numbers for its columns, by the rows below it.

    It is data if l goes on from it; and a beam by itself does not start at 0 and then 1.
    """
    if len(below) < 2 or (first := _number(below[0][0])) is None:
        return False
    if len(below[0]) == 1:
        return "." in below[0][0] and first != 0
    step = (_number(below[1][0]) or 0) - first
    return first == 0 or (first != step and first >= 2)


def _start_of_body(rows: dict[int, list[str]], lines: list[str], path: Path) -> tuple[int, tuple[bool, ...]]:
    """The first line of data, and which columns usually hold numbers."""
    kinds = {
        n: tuple(_number(cell) is not None or bool(_SPREADSHEET_ERROR.fullmatch(cell)) for cell in cells)
        for n, cells in rows.items()
    }
    counts = Counter(kind for kind in kinds.values() if kind[0] or sum(kind) > 1)
    if not counts:
        raise InputError(f"{path} holds no rows of numbers")
    usual = max(counts, key=lambda kind: (counts[kind], sum(kind)))
    first = min(n for n in rows if kinds[n] == usual)
    # A line above with nearly as many numbers is a row of data, though perhaps a damaged one.
    for n in sorted((n for n in rows if n < first), reverse=True):
        is_alike = len(rows[n]) == len(usual) or (n == first - 1 and len(rows[n]) <= len(usual) + 1)
        has_numbers = sum(kinds[n]) >= max(min(sum(usual) - 1, 2), 1)
        if not (is_alike and has_numbers) or _is_title(lines[n - 1], rows[n], usual):
            break
        first = n
    return first, usual


def _cells(line: str) -> list[str]:
    """A comma between digits stays in its cell if that is quoted, or if something else splits the columns."""
    if _PLAIN_ROW.fullmatch(line):  # as most are, of thousands
        return line.split()
    line = match[0].strip(" \t,;") if (match := _BEFORE_COMMENT.match(line)) else line
    if '"' not in line and (delimiter := next((d for d in ";\t," if line.count(d) > 1), None)):
        line = delimiter.join(f'"{part}"' if _is_phrase(part) else part for part in line.split(delimiter))
    inner = r"(?:(?<=\d),(?=\d))?" if re.search(r"[;\t]|\d +[\d+-]", re.sub('"[^"]*"', "", line)) else ""
    quoted, bare, empty = r'"[^"]*"', rf"(?:[^\s,;|]{inner})+", r"(?<=[,;])\s*(?=[,;])"
    cells = [cell.strip("\"' \t") for cell in re.findall(f"{quoted}|{bare}|{empty}", line)]
    return cells if any(cells) else []


def _is_phrase(text: str) -> bool:
    """As a source's name may be."""
    return len(words := text.split()) > 1 and any(_number(word) is None for word in words)


def _is_title(line: str, cells: list[str], usual: tuple[bool, ...]) -> bool:
    """As "100 GHz bandpass" and "l,30,44" are, and ",0,1" from pandas."""
    words = [cell for cell in cells if cell.isalpha() and _number(cell) is None]
    return (
        (len(words) > 1 and len(cells) - len(words) < sum(usual))
        or any(re.fullmatch(f"{MULTIPOLE}|{FREQUENCY}|ghz", simplified(cell)) for cell in cells[:1])
        or (line[0] in ",;\t" and cells == [str(i) for i in range(len(usual) - 1)])
    )


def _number(cell: str) -> float | None:
    if match := _NUMBER.fullmatch(cell.replace(",", ".")):
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    return float(cell) if _NOT_FINITE.fullmatch(cell) else None


def _header(preamble: list[str], columns: list[np.ndarray]) -> tuple[list[str], list[str], bool]:
    """The headings, the units, and whether the first column is an index."""
    count, found, units = len(columns), [], None
    is_counter = np.array_equal(columns[0], (columns[0][0] == 1) + np.arange(len(columns[0])))
    with_ell = is_counter and count > 2 and np.all(np.diff(columns[1]) == 1)
    for line in reversed(preamble):
        for headings in _ways_to_split(line):
            # R gives its row numbers no heading at all.
            if len(headings) == count - 1 > 1 and is_counter and line[0] not in "#!%":
                is_axis = re.fullmatch(MULTIPOLE, simplified(headings[0]))
                headings = ["", *headings] if with_ell or not is_axis else headings
            is_header = not headings[0] or re.match(r"[$\\(\[]*[^\W\d]", headings[0])
            if len(headings) == count and any(headings) and is_header:
                found.append(headings)
                break
    names, in_last = zip(*map(split_heading, found[0] if found else [""]), strict=True)
    if len(found) > 1 and any(in_last) and all(len(name) < 2 for name in names):  # a line of units
        units, found = list(in_last), found[1:]
    headings = found[0] if found else [""] * count
    declared = dict(_ECSV_UNIT.findall("\n".join(preamble)))
    units = units or [split_heading(heading)[1] or declared.get(heading, "") for heading in headings]
    return headings, units, count > 1 and not headings[0] and bool(found or with_ell)


def _ways_to_split(line: str) -> list[list[str]]:
    """What is in brackets or quotes stays in one piece, and a bracket stays with the word before it."""
    line = re.sub(r"\b\d+:", "", re.sub(r"^\s*[#!%]+", "", line)).rstrip(" \t,;")
    held = {character: chr(0xE000 + i) for i, character in enumerate(" \t,;|")}
    line = _BRACKETED.sub(lambda match: match[0].translate(str.maketrans(held)), line)
    released = str.maketrans({code: character for character, code in held.items()})
    ways = [line.split(delimiter) for delimiter in ";\t,|" if delimiter in line]
    ways += [re.findall(r"[^\s,;|]+", line), re.split(r"\s{2,}", line.strip()), line.split()]
    return [[cell.translate(released).strip("\"' \t") for cell in way] for way in ways if way]
