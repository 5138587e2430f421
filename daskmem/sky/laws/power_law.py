"""Synchrotron and free-free emission."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from daskmem.sky.laws.base import GalacticLaw, Parameter, Value


@dataclass(frozen=True)
class PowerLaw(GalacticLaw):
    """Rayleigh-Jeans temperature goes as frequency^beta."""

    parameters: ClassVar[dict[str, Parameter]] = {"beta": Parameter("", 0.3)}
    beta: Value

    def shape(self, ghz: np.ndarray) -> np.ndarray:
        return (ghz / self.reference_ghz) ** (self.beta + 2)
