"""Synchrotron and free-free emission."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from daskmem.sky.laws.base import CHANNEL, GalacticLaw, Parameter, Value


@dataclass(frozen=True)
class PowerLaw(GalacticLaw):
    """Rayleigh-Jeans temperature goes as frequency^beta."""

    parameters: ClassVar[dict[str, Parameter]] = {"beta": Parameter("", 0.3)}
    beta: Value

    def shape(self, ghz: np.ndarray) -> np.ndarray:
        return (ghz / self.reference_ghz) ** (self.beta + 2)


@dataclass(frozen=True)
class FreeFree(PowerLaw):
    """Its index hardly depends on the gas's temperature."""

    doubts: ClassVar[dict[str, float]] = {CHANNEL: 0.01}


@dataclass(frozen=True)
class CurvedPowerLaw(PowerLaw):
    """The index is beta + curvature x log(frequency / reference)."""

    parameters: ClassVar[dict[str, Parameter]] = {
        **PowerLaw.parameters,
        "curvature": Parameter("", 0.1, (-1.0, 1.0)),
    }
    doubts: ClassVar[dict[str, float]] = {"beta": 0.08, CHANNEL: 0.02}
    curvature: Value = 0.0

    def shape(self, ghz: np.ndarray) -> np.ndarray:
        return super().shape(ghz) * np.exp(self.curvature * np.log(ghz / self.reference_ghz) ** 2)
