"""Coordinate frames: G Galactic, C equatorial (J2000), and E ecliptic."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from daskmem.base.errors import InputError

NAMES = {"G": "Galactic", "C": "equatorial", "E": "ecliptic"}
_KEYWORDS = (
    "COORDSYS",
    "COORD",
    "COORDS",
    "COORDTYP",
    "COORD_SYS",
    "COORDTYPE",
    "COORDFRM",
    "CSYS",
    "SKYCOORD",
)
_PERHAPS = ("FRAME", "SYSTEM", "CTYPE1")  # which may speak of other things
_FALLBACKS = ("RADESYS", "RADECSYS")  # which may stand beside any frame
_SPELLINGS = {
    "": r"|UNKNOWN|UNDEFINED|NONE|NA",
    "G": r"G|GAL|GALACTIC.*|GLON.*|LB",
    "E": r"E|ECL|ECLI|.*ECLIPTIC.*|ELON.*",
    "C": r"(C|Q|CEL|CELESTIAL|EQ|EQU|EQUAT|EQUATORIAL|RA|RADEC|RAHPX|ICRS|ICRF|FK5)?(J?20000?)?",
}


def frame_named(text: str) -> str:
    """G, C or E; empty if `text` names none; and itself, if it names one that is not known."""
    bare = re.sub(r"[\W_]", "", re.sub(r"^[GCEQ] *\((.*)\)$", r"\1", text.upper()))
    return next((frame for frame, pattern in _SPELLINGS.items() if re.fullmatch(pattern, bare)), text)


def frame_in_header(card: Callable[[str], str], path: Path) -> str:
    stated = {key: frame for key in _KEYWORDS if (frame := frame_named(card(key)))}
    if len(set(stated.values())) > 1:
        sides = " and ".join(f"{key} = {card(key)}" for key in stated)
        raise InputError(f'{path} has {sides}; say which frame is right: {{ file = ..., frame = "G" }}')
    others = [frame for key in _PERHAPS if (frame := frame_named(card(key))) in NAMES]
    return next(
        filter(None, [*stated.values(), *others, *(frame_named(card(key)) for key in _FALLBACKS)]), ""
    )


def rotation(source: str, target: str) -> np.ndarray:
    """The matrix that takes unit vectors from one frame to another."""
    import healpy

    return np.asarray(healpy.Rotator(coord=[source, target]).mat)
