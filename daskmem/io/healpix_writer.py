"""Writing a HEALPix FITS map block by block."""

from collections.abc import Iterable, Mapping
from typing import IO, Any

import numpy as np

from daskmem.io.fits_files import BLOCK
from daskmem.io.healpix_reader import UNSEEN
from daskmem.version import __version__

Cards = Mapping[str, tuple[Any, str]]  # keyword: value, comment


def map_cards(name: str, unit: str, frame: str, fwhm_arcmin: float | None, ghz: float | None) -> Cards:
    cards = {
        "TUNIT1": (unit or "1", "unit of the map"),
        "NAME": (name, ""),
        "COORDSYS": (frame or "unknown", "G Galactic, C equatorial, E ecliptic"),
        "BEAMFWHM": (fwhm_arcmin, "[arcmin] FWHM of the Gaussian beam"),
        "FWHM": (None if fwhm_arcmin is None else fwhm_arcmin / 60, "[deg] the same, as HEALPix writes it"),
        "REFFREQ": (ghz, "[GHz] frequency at which the unit holds"),
    }
    return {key: card for key, card in cards.items() if card[0] is not None}


def write_map(
    file: IO[bytes], nside: int, dtype: np.dtype, blocks: Iterable[np.ndarray], cards: Cards
) -> None:
    """Write consecutive blocks of RING pixels as float32 or float64. NaN becomes UNSEEN."""
    from astropy.io import fits

    pixels = 12 * nside**2
    repeat = 1024 if pixels % 1024 == 0 else 1
    header = fits.Header(
        [
            ("XTENSION", "BINTABLE"),
            ("BITPIX", 8),
            ("NAXIS", 2),
            ("NAXIS1", repeat * dtype.itemsize),
            ("NAXIS2", pixels // repeat),
            ("PCOUNT", 0),
            ("GCOUNT", 1),
            ("TFIELDS", 1),
            ("TTYPE1", "TEMPERATURE"),
            ("TFORM1", f"{repeat}{'E' if dtype.itemsize == 4 else 'D'}"),
            ("PIXTYPE", "HEALPIX"),
            ("ORDERING", "RING"),
            ("NSIDE", nside),
            ("FIRSTPIX", 0),
            ("LASTPIX", pixels - 1),
            ("INDXSCHM", "IMPLICIT"),
            ("OBJECT", "FULLSKY"),
            ("BAD_DATA", UNSEEN),
            ("CREATOR", f"daskmem {__version__}"),
        ]
    )
    for key, (value, comment) in cards.items():
        # FITS holds printable ASCII only; escapes keep the rest of a user's text.
        header[key] = (value.encode("unicode_escape").decode() if isinstance(value, str) else value, comment)
    file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode("ascii"))
    for block in blocks:
        if np.isnan(block.min()):
            block = np.where(np.isnan(block), UNSEEN, block)
        file.write(block.astype(dtype.newbyteorder(">")).data)
    file.write(bytes(-pixels * dtype.itemsize % BLOCK))
