"""A spectral law given as a table."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from daskmem.sky.laws.base import CHANNEL, GalacticLaw


@dataclass(frozen=True)
class Tabulated(GalacticLaw):
    """Intensities at rising frequencies, and zero outside them.

    Between two positive rows the law is a power law; between any others, a straight line.
    """

    doubts: ClassVar[dict[str, float]] = {CHANNEL: 0.05}
    ghz: np.ndarray
    intensities: np.ndarray

    def shape(self, ghz: np.ndarray) -> np.ndarray:
        linear = np.interp(ghz, self.ghz, self.intensities, left=0, right=0)
        logarithm = np.log(np.where(self.intensities > 0, self.intensities, np.nan))
        power_law = np.exp(np.interp(np.log(ghz), np.log(self.ghz), logarithm, left=np.nan, right=np.nan))
        return np.where(np.isnan(power_law), linear, power_law)
