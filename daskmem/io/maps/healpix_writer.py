"""Writing a HEALPix FITS map block by block."""

from collections.abc import Iterable, Mapping
from typing import IO, Any

import numpy as np

from daskmem.io.fits_files import BLOCK
from daskmem.io.maps.healpix_reader import UNSEEN
from daskmem.version import __version__

Cards = Mapping[str, tuple[Any, str]]  # keyword: value, comment
_COLUMNS = {"I": "TEMPERATURE", "Q": "Q_POLARISATION", "U": "U_POLARISATION"}
POLARISATION_CARDS = {"POLAR": (True, ""), "POLCCONV": ("COSMO", "HEALPix's sign of U, not the IAU's")}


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


def add_cards(header: Any, cards: Cards) -> None:
    for key, (value, comment) in cards.items():
        # FITS holds printable ASCII only; escapes keep the rest of a user's text.
        header[key] = (value.encode("unicode_escape").decode() if isinstance(value, str) else value, comment)


def write_map(
    file: IO[bytes],
    nside: int,
    dtype: np.dtype,
    blocks: Iterable[np.ndarray],
    cards: Cards,
    stokes: str = "I",
) -> None:
    """Write consecutive blocks (stokes, pixel), in RING order, as float32 or float64. NaN becomes UNSEEN."""
    from astropy.io import fits

    pixels = 12 * nside**2
    repeat = 1024 if pixels % 1024 == 0 else 1
    header = fits.Header(
        [
            ("XTENSION", "BINTABLE"),
            ("BITPIX", 8),
            ("NAXIS", 2),
            ("NAXIS1", len(stokes) * repeat * dtype.itemsize),
            ("NAXIS2", pixels // repeat),
            ("PCOUNT", 0),
            ("GCOUNT", 1),
            ("TFIELDS", len(stokes)),
            *((f"TTYPE{number}", _COLUMNS[letter]) for number, letter in enumerate(stokes, 1)),
            *(
                (f"TFORM{n + 1}", f"{repeat}{'E' if dtype.itemsize == 4 else 'D'}")
                for n in range(len(stokes))
            ),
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
    if "Q" in stokes:
        units = {f"TUNIT{n + 1}": cards["TUNIT1"] for n in range(len(stokes))}
        cards = {**units, **cards, **POLARISATION_CARDS}
    add_cards(header, cards)
    file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode("ascii"))
    for block in blocks:
        if np.isnan(block.min()):
            block = np.where(np.isnan(block), UNSEEN, block)
        rows = block.reshape(len(stokes), -1, repeat).swapaxes(0, 1)
        file.write(np.ascontiguousarray(rows, dtype.newbyteorder(">")).ravel().data)
    file.write(bytes(-pixels * len(stokes) * dtype.itemsize % BLOCK))
