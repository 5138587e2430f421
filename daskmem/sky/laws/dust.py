"""Thermal dust."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from daskmem.sky.constants import KELVIN_PER_GHZ
from daskmem.sky.laws.base import CHANNEL, GalacticLaw, Parameter, Value

_TEMPERATURE = Parameter("K", 2.0, (1.0, 1e4))


def _blackbody(ghz: np.ndarray, temperature: Value) -> np.ndarray:
    x = KELVIN_PER_GHZ * ghz / temperature
    return -(ghz**3) * np.exp(-x) / np.expm1(-x)


@dataclass(frozen=True)
class _Dust(GalacticLaw):
    temperature: Value  # K

    def _radius(self, name: str) -> float:
        return 0.2 * self.temperature if name == "temperature" else super()._radius(name)


@dataclass(frozen=True)
class ModifiedBlackbody(_Dust):
    """Intensity goes as frequency^beta x a blackbody."""

    parameters: ClassVar[dict[str, Parameter]] = {"temperature": _TEMPERATURE, "beta": Parameter("", 0.3)}
    doubts: ClassVar[dict[str, float]] = {"temperature": 2.0, "beta": 0.06, CHANNEL: 0.006}
    beta: Value

    def shape(self, ghz: np.ndarray) -> np.ndarray:
        return (ghz / self.reference_ghz) ** self.beta * _blackbody(ghz, self.temperature)


@dataclass(frozen=True)
class TwoComponentDust(_Dust):
    """Model 8 of Finkbeiner, Davis and Schlegel (1999). `temperature` is the warm grains'.

    Stolyarov et al. print the warm temperature on the other component, and take u at 300 GHz. This is
    the original, with u at 100 microns.
    """

    parameters: ClassVar[dict[str, Parameter]] = {"temperature": _TEMPERATURE}
    doubts: ClassVar[dict[str, float]] = {"temperature": 2.0, CHANNEL: 0.02}

    def shape(self, ghz: np.ndarray) -> np.ndarray:
        u = ghz / 2997.92458
        cold = 0.0363 * 13.0 * u**1.67 * _blackbody(ghz, 0.352 * self.temperature**1.18)
        return cold + 0.9637 * u**2.70 * _blackbody(ghz, self.temperature)
