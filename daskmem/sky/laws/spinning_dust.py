"""Spinning dust."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from daskmem.sky.laws.base import CHANNEL, GalacticLaw, Parameter, Value


@dataclass(frozen=True)
class SpinningDust(GalacticLaw):
    """Intensity is a Gaussian in log frequency, as Commander has it."""

    parameters: ClassVar[dict[str, Parameter]] = {
        "peak": Parameter("GHz", 3.0, (1.0, 1000.0)),
        "width": Parameter("", 0.1, (0.1, 3.0)),
    }
    doubts: ClassVar[dict[str, float]] = {"peak": 3.0, "width": 0.05, CHANNEL: 0.16}
    peak: Value
    width: Value

    def shape(self, ghz: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * (np.log(ghz / self.peak) / self.width) ** 2)

    def _radius(self, name: str) -> float:
        return 0.05 * self.width * (self.peak if name == "peak" else 1)
