"""Writing a CAR map block by block, as a FITS image that pixell reads."""

from collections.abc import Iterable
from typing import IO

import numpy as np

from daskmem.io.fits_files import BLOCK
from daskmem.io.maps.car_header import CarTemplate
from daskmem.io.maps.healpix_writer import POLARISATION_CARDS, Cards, add_cards
from daskmem.version import __version__


def write_car(
    file: IO[bytes],
    template: CarTemplate,
    dtype: np.dtype,
    blocks: Iterable[np.ndarray],
    cards: Cards,
    stokes: str,
) -> None:
    """Write consecutive blocks of rows, a plane after a plane. `cards` are those of `map_cards`."""
    from astropy.io import fits

    shape = template.grid.columns, template.grid.rows, *[len(stokes)] * (len(stokes) > 1)
    axes = [(f"NAXIS{number}", length) for number, length in enumerate(shape, 1)]
    header = fits.Header([("SIMPLE", True), ("BITPIX", -8 * dtype.itemsize), ("NAXIS", len(shape)), *axes])
    header.update(template.cards, CREATOR=f"daskmem {__version__}")
    own = {"BUNIT" if key == "TUNIT1" else key: card for key, card in cards.items()}
    add_cards(header, own | (POLARISATION_CARDS if "Q" in stokes else {}))
    file.write(header.tostring().encode("ascii"))
    for block in blocks:
        file.write(np.ascontiguousarray(block, dtype.newbyteorder(">")).ravel().data)
    file.write(bytes(-int(np.prod(shape)) * dtype.itemsize % BLOCK))
