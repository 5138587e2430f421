"""Preset instruments. Where no depth of Q and U is published, it is about sqrt(2) times that of I."""

from itertools import zip_longest
from typing import NamedTuple


class Detector(NamedTuple):
    name: str
    ghz: float
    fwhm_arcmin: float
    depth: str
    unit: str = "K_CMB"
    sigma0: str | None = None  # the noise of one hit
    depth_p: str | None = None  # of Q and U, if it has them
    knee: tuple[float, float] | None = None  # its l and slope
    sigma0_p: str | None = None  # the noise of one hit in Q or U
    knee_p: tuple[float, float] | None = None  # of Q and U, if it is another

    @property
    def is_large_telescope(self) -> bool:
        """Those name their bands as f090."""
        return self.name.startswith("f")


def _from_polarisation(rows: str) -> tuple[Detector, ...]:
    """From lines of GHz, FWHM, the depth of Q and U, and any knee. I has half their variance."""
    return tuple(
        Detector(
            f"{ghz:03.0f}",
            ghz,
            fwhm,
            _depth(depth / 2**0.5),
            "uK_CMB",
            None,
            _depth(depth),
            (k[0], k[1]) if k else None,
        )
        for ghz, fwhm, depth, *k in (map(float, row.split()) for row in rows.split(","))
    )


def _with_polarisation(depths: list[float], *detectors: Detector) -> tuple[Detector, ...]:
    """Of the first few, in uK_CMB arcmin."""
    return tuple(
        d._replace(depth_p=_depth(depth) if depth else None) for d, depth in zip_longest(detectors, depths)
    )


def _large_telescope(rows: str, slope: float, slope_p: float) -> tuple[Detector, ...]:
    """From lines of the nominal and the real GHz, FWHM, the depth of I, and the knees of I and of Q and U."""
    return tuple(
        Detector(
            f"f{band:03.0f}",
            ghz,
            fwhm,
            _depth(depth),
            "uK_CMB",
            depth_p=_depth(depth * 2**0.5),
            knee=(knee, slope),
            knee_p=(knee_p, slope_p),
        )
        for band, ghz, fwhm, depth, knee, knee_p in (map(float, row.split()) for row in rows.split(","))
    )


def _depth(uk_arcmin: float) -> str:
    return f"{uk_arcmin:.4g} uK_CMB arcmin"


INSTRUMENTS = {
    # Planck 2018 results I.
    "planck2018": _with_polarisation(
        [210, 240, 300, 118, 70.2, 105, 439],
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
    # Bennett et al. 2013. The beams are not Gaussian, and the depths are approximate means over the sky.
    "wmap9": _with_polarisation(
        [431, 438, 375, 445, 544],
        Detector("K", 22.8, 52.8, "305 uK_CMB arcmin", "mK_CMB", "1.429 mK_CMB", sigma0_p="1.435 mK_CMB"),
        Detector("Ka", 33.0, 39.6, "310 uK_CMB arcmin", "mK_CMB", "1.466 mK_CMB", sigma0_p="1.472 mK_CMB"),
        Detector("Q", 40.7, 30.6, "265 uK_CMB arcmin", "mK_CMB", "2.188 mK_CMB", sigma0_p="2.197 mK_CMB"),
        Detector("V", 60.8, 21.0, "315 uK_CMB arcmin", "mK_CMB", "3.131 mK_CMB", sigma0_p="3.141 mK_CMB"),
        Detector("W", 93.5, 13.2, "385 uK_CMB arcmin", "mK_CMB", "6.544 mK_CMB", sigma0_p="6.560 mK_CMB"),
    ),
    # LiteBIRD Collaboration 2023, with bands of one frequency merged.
    "litebird": _from_polarisation(
        "40 70.5 37.42, 50 58.5 33.46, 60 51.1 21.31, 68 47.1 16.87, 78 43.8 12.07, 89 41.5 11.30,"
        "100 37.8 6.56, 119 33.6 4.58, 140 30.8 4.79, 166 28.9 5.57, 195 28.6 5.85, 235 24.7 10.79,"
        "280 22.5 13.8, 337 20.9 21.95, 402 17.9 47.45"
    ),
    # The Simons Observatory's small telescopes, at baseline sensitivity.
    "so_sat": _from_polarisation(
        "27 91 46 15 -2.4, 39 63 28 15 -2.4, 93 30 3.5 25 -2.5, 145 17 4.4 25 -3, 225 11 8.4 35 -3,"
        "280 9 21 40 -3"
    ),
    # ACT's sixth release (Naess et al. 2025, arXiv:2503.14451): typical values for all arrays together.
    "act_dr6": _large_telescope(
        "90 98 2.07 14 2100 475, 150 150 1.42 14 3000 475, 220 220 1.01 64 3800 640", -3, -3
    ),
    # The Simons Observatory's large telescope at baseline sensitivity (arXiv:1808.07445). Intensity's knees
    # are where its atmospheric term equals the white noise.
    "so_lat": _large_telescope(
        "30 27 7.4 71 410 700, 40 39 5.1 36 460 700, 90 93 2.2 8 1800 700, 150 145 1.4 10 2700 700,"
        "220 225 1.0 22 3400 700, 280 280 0.9 54 2500 700",
        -3.5,
        -1.4,
    ),
    # Approximate: Planck as planned when the paper was written. The paper gives only the 100 GHz weight.
    "paper": _with_polarisation(
        [255, 250, 255, 82, 61, 92, 283],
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

# With the low frequencies that tell the Galaxy's components apart. Haslam's noise is that of Remazeilles et
# al. 2015.
INSTRUMENTS["planck_wmap_haslam"] = (
    *INSTRUMENTS["planck2018"],
    *INSTRUMENTS["wmap9"][:3],
    Detector("haslam", 0.408, 56, "0.8 K_RJ deg", "K_RJ"),
)
