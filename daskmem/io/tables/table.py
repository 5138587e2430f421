"""A small table from text or FITS, whose columns are found by what their headings say."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from daskmem.base.errors import InputError
from daskmem.io.fits_files import choose

# Patterns for whole names, in lower case and without punctuation.
MULTIPOLE = r"(multipoles?)?(l|ell|ells|ls|leff|elleff)|multipoles?(moment)?"
FREQUENCY = r"(freq|frequency|frequencies|freqs|nu|f|\u03bd|wavenumber|wavelength|lambda)"
_INDEX = r"index|idx|unnamed\d+|row|level\d|id"
_DOUBT = r".*(err|sigma|unc|eigen|flag|std).*|d(elta)?[bcd]l"

_TEMPERATURE = r"(?:micro|mu|\u03bc|[num])?K(?:_?(?:CMB|RJ))?"
_UNIT = rf"(?i:[kmgt]?Hz|dB|deg(?:rees)?|rad|[km]?Jy(?:/sr)?|1/cm|cm-1)|{_TEMPERATURE}(?:\^?2)?"
_ARGUMENT = re.compile(r"(?i)\s*\\?(l|ell|nu|squared)\b")  # as in B(l)


def split_heading(heading: str) -> tuple[str, str]:
    """The name and the unit in "freq [MHz]", "freq (MHz)", "freq_MHz", "freq in MHz" or "MHz"."""
    if (match := re.fullmatch(r"(.*?)\s*[\[(](.*)[\])]", heading)) and not _ARGUMENT.match(match[2]):
        return match[1], match[2].strip()
    if match := re.fullmatch(rf"(?:(.*?[^\d_ /])[_ /]+(?:in[_ ])?)?({_UNIT})", heading):
        return match[1] or "", match[2]
    if match := re.fullmatch(r"(.*[a-z])([kMGT]Hz)|(S21)_(dB)", heading):
        return match[1] or match[3], match[2] or match[4]
    return heading, ""


def simplified(name: str) -> str:
    return re.sub(r"\\(math)?rm|[\W_]", "", name).casefold()


@dataclass(frozen=True)
class Table:
    """`headings` are as written, and empty where there are none. `remarks` is the text around them."""

    path: Path
    columns: list[np.ndarray]
    headings: list[str]
    units: list[str]
    remarks: str
    name: str = ""  # of a FITS extension
    cards: dict[str, Any] = field(default_factory=dict)
    has_index: bool = False  # whether the first column only labels the rows, as pandas' does
    faults: dict[int, str] = field(default_factory=dict)  # why a column cannot be used

    @property
    def names(self) -> list[str]:
        return [split_heading(heading)[0] for heading in self.headings]

    def numbers(self, index: int) -> np.ndarray:
        if index in self.faults:
            raise InputError(self.faults[index])
        return self.columns[index]

    def find(self, pattern: str, among: list[int] | None = None) -> int | None:
        """The first column with such a name."""
        names = self.names
        among = list(range(len(names))) if among is None else among
        return next((i for i in among if re.fullmatch(pattern, simplified(names[i]))), None)

    def choose(self, wanted: str | int) -> int:
        """By number, or by name with or without its unit."""
        names = [name.casefold() for name in self.names]
        if isinstance(wanted, str) and names.count(wanted.casefold()) == 1:
            return names.index(wanted.casefold())
        return choose(wanted, self.headings, "column", self.path)

    def data_columns(self, *taken: int | None) -> list[int]:
        """Those that hold numbers, and are no row labels."""
        labels = {0 if self.has_index else None, *(self.find(_INDEX, [i]) for i in range(len(self.columns)))}
        return [
            i
            for i, column in enumerate(self.columns)
            if i not in (*taken, *labels) and not (i in self.faults and np.isnan(column).all())
        ]

    def value_columns(self, axis: int | None) -> list[int]:
        """Those that are neither the axis nor errors."""
        others = self.data_columns(axis)
        return [i for i in others if self.find(_DOUBT, [i]) is None] or others

    def label(self, index: int) -> str:
        """How a message names a column."""
        return self.headings[index] or f"{index} (counting from 0)"

    def value_column(
        self, wanted: str | int | None, axis: int | None, *patterns: str, unfit: str = ""
    ) -> int:
        """The one `wanted`; else one named as in `patterns`; else the only one that is no error, nor `unfit`.

        Columns with no names are in the usual order.
        """
        if wanted is not None:
            if (index := self.choose(wanted)) == axis:
                raise InputError(f"{self.path}: column {wanted!r} is its axis, and holds no values")
            return index
        if not (others := self.value_columns(axis)):
            raise InputError(next(iter(self.faults.values()), f"{self.path} needs a second column"))
        fit = [i for i in others if not unfit or self.find(unfit, [i]) is None]
        named = next(filter(None, ([i for i in fit if self.find(p, [i]) is not None] for p in patterns)), [])
        if named or len(fit) == 1 or (fit and not (self.has_header and any(self.headings))):
            return (named or fit)[0]
        known = ", ".join(f"{i} {self.headings[i]}".strip() for i in others)
        raise InputError(
            f"{self.path} has no one column that is plainly meant; set `column` to one of: {known}"
        )

    @property
    def has_header(self) -> bool:
        """A comment with as many words as there are columns need not be one."""
        return bool(self.cards) or self.find(f"{MULTIPOLE}|{FREQUENCY}") is not None or self.has_index

    def multipole_column(self) -> int | None:
        """By its name; else the first, if that rises as l does."""
        named = self.find(MULTIPOLE)
        if named is not None and (self.cards or _rises(np.sort(self.columns[named]), whole=False)):
            return named
        candidates = self.data_columns()[:1] * (len(self.data_columns()) > 1) + [0] * self.has_index
        rising = [i for i in candidates if _rises(self.columns[i], whole=self.has_index)]
        return rising[0] if rising and len(self.columns) > 1 else named

    def multipoles(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """l in rising order, and the rows in that order."""
        ell = self.numbers(index)
        order = np.argsort(ell)
        is_named = self.find(MULTIPOLE, [index]) is not None
        if not _rises(ell[order], whole=not is_named) or ell.min() < 0 or ell.max() > 10**6:
            raise InputError(
                f"{self.path}: column {self.headings[index] or index} must be l, in distinct whole numbers. "
                "If it is l at fractional values, head it `l`"
            )
        return ell[order], order


def _rises(values: np.ndarray, whole: bool) -> bool:
    values = values[~np.isnan(values)] if not whole else values
    is_whole = np.array_equal(values, values.round())
    return bool(np.all(np.diff(values) > 0) and (is_whole or (not whole and np.ptp(values) >= 2)))
