"""Opening FITS files, with errors that name the file and the cause."""

import gzip
import math
import os
import re
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from daskmem.base.errors import InputError

BLOCK = 2880  # FITS files come in blocks of this many bytes
_ALL_ONES = 2**32 - 1


def first_bytes(path: Path, count: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except FileNotFoundError:
        unset = [name for name in re.findall(r"\$\{?(\w+)", str(path)) if name not in os.environ]
        cause = f"the variable {unset[0]} is not set" if unset else "paths are relative to the run file"
        raise InputError(f"{path} does not exist; {cause}") from None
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


class Hdu(NamedTuple):
    """One HDU, and where in the plain file its header starts, its data start, and it ends."""

    header: Any
    start: int
    data_start: int
    end: int


def hdus_of(path: Path) -> Iterator[Hdu]:
    """No data are read on the way."""
    from astropy.io import fits

    with gzip.open(path) if is_gzip(path) else path.open("rb") as file:
        while file.peek(1):
            start, header = file.tell(), fits.Header.fromfile(file)
            axes = [header[f"NAXIS{axis + 1}"] for axis in range(header["NAXIS"])]
            size = abs(header["BITPIX"]) // 8 * (header.get("PCOUNT", 0) + math.prod(axes)) if axes else 0
            end = file.tell() + math.ceil(max(size, 0) / BLOCK) * BLOCK
            yield Hdu(header, start, file.tell(), end)
            file.seek(end)


class Checksums(NamedTuple):
    """What an HDU's header promises of its bytes."""

    edges: tuple[int, int, int]  # as in Hdu
    datasum: int | None
    has_checksum: bool

    @classmethod
    def of(cls, hdu: Hdu) -> "Checksums | None":
        datasum, checksum = (str(hdu.header.get(key) or "").strip() for key in ("DATASUM", "CHECKSUM"))
        found = cls(hdu[1:], int(datasum) if datasum.isdecimal() else None, bool(checksum.strip("0")))
        return found if found.datasum is not None or found.has_checksum else None

    def complaint(self, file: IO[bytes], path: Path) -> str:
        """Empty if they hold. astropy's own test would load the whole HDU."""
        header, data = _word_sum(file, *self.edges[:2]), _word_sum(file, *self.edges[1:])
        if self.datasum is not None and (data - self.datasum) % _ALL_ONES:
            return (
                f"{path} fails its DATASUM checksum: its numbers changed after it was written; fetch it again"
            )
        if self.has_checksum and (header + data) % _ALL_ONES:
            part = "header or numbers" if self.datasum is None else "header"
            return f"{path} fails its CHECKSUM: its {part} changed after it was written; was that meant?"
        return ""


def _word_sum(file: IO[bytes], start: int, stop: int) -> int:
    total = 0
    file.seek(start)
    for offset in range(start, stop, 2**22):
        raw = file.read(min(2**22, stop - offset))
        total += int(np.frombuffer(raw + bytes(-len(raw) % 4), ">u4").sum(dtype=np.uint64))
    return total
