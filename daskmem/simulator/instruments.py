"""Preset instruments."""

from typing import NamedTuple


class Detector(NamedTuple):
    name: str
    ghz: float
    fwhm_arcmin: float
    depth: str
    unit: str = "K_CMB"


INSTRUMENTS = {
    # Planck 2018 results I.
    "planck2018": (
        Detector("030", 28.4, 32.29, "2.5 uK_CMB deg"),
        Detector("044", 44.1, 27.94, "2.7 uK_CMB deg"),
        Detector("070", 70.4, 13.08, "3.5 uK_CMB deg"),
        Detector("100", 100, 9.66, "1.29 uK_CMB deg"),
        Detector("143", 143, 7.22, "0.55 uK_CMB deg"),
        Detector("217", 217, 4.90, "0.78 uK_CMB deg"),
        Detector("353", 353, 4.92, "2.56 uK_CMB deg"),
        Detector("545", 545, 4.67, "0.78 kJy/sr deg", "MJy/sr"),
        Detector("857", 857, 4.22, "0.72 kJy/sr deg", "MJy/sr"),
    ),
    # Approximate: Planck as planned when the paper was written. The paper gives only the 100 GHz weight.
    "paper": (
        Detector("030", 30, 33, "180 uK_CMB arcmin"),
        Detector("044", 44, 24, "177 uK_CMB arcmin"),
        Detector("070", 70, 14, "180 uK_CMB arcmin"),
        Detector("100", 100, 9.5, "58.3 uK_CMB arcmin"),
        Detector("143", 143, 7.1, "43 uK_CMB arcmin"),
        Detector("217", 217, 5, "65 uK_CMB arcmin"),
        Detector("353", 353, 5, "200 uK_CMB arcmin"),
        Detector("545", 545, 5, "2000 uK_CMB arcmin", "MJy/sr"),
        Detector("857", 857, 5, "91000 uK_CMB arcmin", "MJy/sr"),
    ),
}
