"""Opening FITS files, with errors that name the file and the cause."""

import gzip
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from daskmem.errors import InputError

MAX_TABLE_BYTES = 2**28  # for beams, bandpasses and spectra, which are read whole


def first_bytes(path: Path, count: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; paths are relative to the run file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', error)}") from None


def is_gzip(path: Path) -> bool:
    return first_bytes(path, 2) == b"\x1f\x8b"


def is_fits(path: Path) -> bool:
    if not is_gzip(path):
        return first_bytes(path, 6) == b"SIMPLE"
    with blaming(path), gzip.open(path) as file:
        return file.read(6) == b"SIMPLE"


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Turn whatever a parser raises on a broken file into an InputError."""
    from astropy.io.fits import VerifyError

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="astropy")
            yield
    except InputError:
        raise
    except (OSError, EOFError, ValueError, TypeError, LookupError, VerifyError, zlib.error) as error:
        raise InputError(f"{path} is truncated or damaged ({error}); fetch or write it again") from None


def choose(wanted: str | int, names: Sequence[str], what: str, path: Path) -> int:
    """The index of a column or extension, given by name in any case or by number from 0."""
    if isinstance(wanted, int):
        matches = [wanted] if 0 <= wanted < len(names) else []
    else:
        matches = [i for i, name in enumerate(names) if name.strip().casefold() == wanted.strip().casefold()]
    if not matches:
        known = ", ".join(f"{i} {name}".strip() for i, name in enumerate(names))
        raise InputError(f"{path} has no {what} {wanted!r}; it has {known}")
    return matches[0]


@dataclass(frozen=True)
class FitsTable:
    """One extension: its name, and its numeric columns with their names and units."""

    name: str
    names: list[str]
    units: list[str]
    columns: list[np.ndarray]


def read_fits_tables(path: Path) -> list[FitsTable]:
    """Every HDU of a small file, in order. One that is no table has no columns."""
    from astropy.io import fits

    with blaming(path), fits.open(path, memmap=False) as hdus:
        if sum(hdu.size for hdu in hdus) > MAX_TABLE_BYTES:
            raise InputError(
                f"{path} is over {MAX_TABLE_BYTES >> 20} MB, too large for a table; is it a map?"
            )
        return [_table(hdu) for hdu in hdus]


def _table(hdu: Any) -> FitsTable:
    numeric = [c for c in getattr(hdu, "columns", []) if hdu.data[c.name].dtype.kind in "fiu"]
    columns = [np.array(hdu.data[c.name], float).ravel() for c in numeric]
    return FitsTable(hdu.name, [c.name for c in numeric], [c.unit or "" for c in numeric], columns)
