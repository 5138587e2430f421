"""Small FITS files, read whole: beams, bandpasses, spectra and catalogues."""

from pathlib import Path
from typing import Any

import numpy as np

from daskmem.base.errors import InputError
from daskmem.io.fits_files import Checksums, blaming, hdus_of
from daskmem.io.tables.table import Table
from daskmem.io.unpacking import opened

MAX_TABLE_BYTES = 2**28
_MOST_COLUMNS = 8  # of an image that stands for a table


def read_fits_tables(path: Path) -> list[Table]:
    """Every HDU, in order, with its columns of numbers. A narrow image counts as a table."""
    from astropy.io import fits

    with blaming(path), fits.open(path, memmap=False) as hdus:
        if sum(hdu.size for hdu in hdus) > MAX_TABLE_BYTES:
            raise InputError(
                f"{path} is over {MAX_TABLE_BYTES >> 20} MB, too large for a table; is it a map?"
            )
        return [_table(path, hdu, hdus[0].header) for hdu in hdus]


def checksum_complaints(path: Path) -> list[str]:
    with blaming(path):
        promised = [found for hdu in hdus_of(path) if (found := Checksums.of(hdu))]
    with opened(path) as file:
        return [complaint for sums in promised if (complaint := sums.complaint(file, path))]


def _table(path: Path, hdu: Any, primary: Any) -> Table:
    numeric = [c for c in getattr(hdu, "columns", []) if hdu.data[c.name].dtype.kind in "fiu"]
    columns = [np.array(hdu.data[c.name], float).ravel() for c in numeric]
    for column, values in zip(numeric, columns, strict=True):
        if isinstance(column.null, int):
            values[values == column.null * (column.bscale or 1) + (column.bzero or 0)] = np.nan
    headings, units = [c.name for c in numeric], [c.unit or "" for c in numeric]
    image = np.atleast_2d(hdu.data.squeeze()) if hdu.is_image and hdu.data is not None else np.empty(0)
    if image.ndim == 2 and min(image.shape) <= _MOST_COLUMNS:
        columns = list(np.array(image if image.shape[0] < image.shape[1] else image.T, float))
        headings, units = [""] * len(columns), [""] * len(columns)
    cards = {**primary, **hdu.header}
    remarks = "\n".join(str(header.get("COMMENT", "")) for header in (primary, hdu.header))
    return Table(path, columns, headings, units, remarks, hdu.name, cards)
