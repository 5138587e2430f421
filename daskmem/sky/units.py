"""Units of sky brightness: their spellings, and the intensity that each stands for."""

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

import numpy as np

from daskmem.base.errors import InputError
from daskmem.sky.constants import BOLTZMANN, KELVIN_PER_GHZ, LIGHT_SPEED, T_CMB

Kind = Literal["cmb", "rj", "flux", "temperature"]  # the last is a bare K, which could be either

_PREFIXES = {"n": 1e-9, "u": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6}
_SUFFIXES: dict[Kind, str] = {"cmb": "K_CMB", "rj": "K_RJ", "flux": "Jy/sr", "temperature": "K"}
_SCALES: dict[str, Kind] = {
    "": "temperature",
    **dict.fromkeys(["cmb", "thermodynamic", "thermo"], "cmb"),
    **dict.fromkeys(["rj", "antenna", "ant", "brightness", "rayleighjeans"], "rj"),
}
_ANGLES = {"deg": math.pi / 180, "arcmin": math.pi / 10800, "arcsec": math.pi / 648000}
EXAMPLES = "K_CMB, mK_CMB, uK_CMB, K_RJ, mK_RJ, uK_RJ, Jy/sr, kJy/sr or MJy/sr"


@dataclass(frozen=True)
class Unit:
    """(prefix kind)^power. Maps have power 1, variances 2, inverse variances -2."""

    kind: Kind
    prefix: str = ""
    power: int = 1

    @property
    def scale(self) -> float:
        return _PREFIXES[self.prefix]

    def __str__(self) -> str:
        base = self.prefix + _SUFFIXES[self.kind]
        return base if self.power == 1 else f"({base})^{self.power}"

    def allows(self, other: "Unit") -> bool:
        """Whether `other` is this unit, or says which kind of temperature this one is."""
        same_kind = self.kind == other.kind or (self.kind == "temperature" and other.kind != "flux")
        return same_kind and (self.prefix, self.power) == (other.prefix, other.power)


UK_CMB, UK_RJ = Unit("cmb", "u"), Unit("rj", "u")


def recognise_unit(text: str) -> Unit | None:
    """The unit that `text` spells, if any."""
    text = unicodedata.normalize("NFKC", text.replace("²", "^2"))
    text = re.sub(r"[\s_,(){}\[\]$\\]", "", text).replace("**", "^")
    text = re.sub(r"(?i)^(1/)?(\u03bc|micro|mu)", r"\1u", text)
    match = re.fullmatch(r"(?i)(1/)?([numk]?)(?:k([a-z-]*?)|(jy(?:/sr|\.?sr\^?-1)))(?:\^?(-?2))?", text)
    if match is None:
        return None
    reciprocal, prefix, scale, flux, power = match.groups()
    kind = "flux" if flux else _SCALES.get(scale.lower().replace("-", ""))
    # Only the case tells milli from mega, and nobody means megakelvin.
    prefix = prefix if prefix == "M" else prefix.lower()
    if kind is None or (prefix == "M" and not flux) or (reciprocal and power != "2"):
        return None
    return Unit(kind, prefix, -2 if reciprocal else int(power or 1))


def parse_unit(text: str) -> Unit:
    """The unit that a user wrote, which must leave no doubt."""
    unit = recognise_unit(text)
    if unit is None:
        raise InputError(f"the unit {text!r} is not known; use {EXAMPLES}")
    if unit.kind == "temperature":
        raise InputError(
            f"the unit {text!r} is ambiguous; write {Unit('cmb', unit.prefix, unit.power)} "
            f"or {Unit('rj', unit.prefix, unit.power)}"
        )
    return unit


def parse_depth(text: str) -> tuple[float, Unit]:
    """Read "1.29 uK_CMB deg" as a white-noise level, in that unit times radians."""
    match = re.fullmatch(r"(.+?)[\s*.·-]*(deg|arcmin|arcsec)(?:rees?)?\s*", text)
    if match is None or (level := _level(match[1])) is None:
        raise InputError(
            f'depth {text!r} should be a positive number, a unit and an angle: "77 uK_CMB arcmin"'
        )
    return level[0] * _ANGLES[match[2]], level[1]


def parse_sigma0(text: str) -> tuple[float, Unit]:
    if (level := _level(text)) is None:
        raise InputError(f'sigma0 {text!r} should be a positive number and a unit: "1.429 mK_CMB"')
    return level


def parse_response(text: str) -> tuple[float, Unit]:
    if (level := _level(text, least=-1)) is None:
        raise InputError(f'the response {text!r} should be a number and a unit: "14.8 uK_CMB"')
    return level


def _level(text: str, least: float = 1e-30) -> tuple[float, Unit] | None:
    match = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*([^\d.\s].*)", text)
    if match is None or not least < float(match[1]) < 1e30 or (unit := parse_unit(match[2])).power != 1:
        return None
    return float(match[1]), unit


def rayleigh_jeans_intensity(ghz: np.ndarray | float) -> np.ndarray:
    """Jy/sr in 1 K_RJ."""
    return 2e26 * BOLTZMANN * (1e9 * np.asarray(ghz) / LIGHT_SPEED) ** 2


def cmb_intensity(ghz: np.ndarray | float) -> np.ndarray:
    """Jy/sr in 1 K_CMB."""
    x = KELVIN_PER_GHZ * np.asarray(ghz) / T_CMB
    return rayleigh_jeans_intensity(ghz) * x**2 * np.exp(-x) / np.expm1(-x) ** 2


def blackbody_intensity(ghz: np.ndarray | float, kelvin: float) -> np.ndarray:
    """In Jy/sr."""
    x = KELVIN_PER_GHZ * np.asarray(ghz) / kelvin
    return -kelvin * rayleigh_jeans_intensity(ghz) * x * np.exp(-x) / np.expm1(-x)
