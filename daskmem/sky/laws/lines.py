"""Spectral lines, such as CO's."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from daskmem.sky.bands import Band
from daskmem.sky.constants import LIGHT_SPEED
from daskmem.sky.laws.base import CHANNEL, Law
from daskmem.sky.units import Unit, rayleigh_jeans_intensity

CO_LINES = {115.271: 1.0, 230.538: 0.62, 345.796: 0.29}  # GHz: strength over the first's


@dataclass(frozen=True)
class Lines(Law):
    """The field is Rayleigh-Jeans temperature integrated over velocity, of a line whose ratio is 1.

    `responses` has, by channel, what one unit of it reads there in Jy/sr of signal, in place of the bandpass.
    """

    unit: ClassVar[str] = "K km/s"
    doubts: ClassVar[dict[str, float]] = {CHANNEL: 0.06}
    ghz: np.ndarray
    ratios: np.ndarray
    responses: dict[str, float]

    def intensity(self, ghz: np.ndarray) -> np.ndarray:
        """There is no continuum."""
        return np.zeros(np.shape(ghz))

    def reading(self, band: Band, unit: Unit, channel: str = "") -> np.ndarray:
        integrals = (
            self.ratios * rayleigh_jeans_intensity(self.ghz) * self.ghz * 1e3 / LIGHT_SPEED
        )  # Jy/sr GHz
        return np.asarray(self.responses.get(channel, integrals @ band.density(self.ghz))) / band.signal_of(
            unit
        )
