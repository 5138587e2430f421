"""The laws that polarised dust and synchrotron may have on one line of sight. See docs/tensors.md."""

from dataclasses import dataclass

import numpy as np

from daskmem.sky.bands import Band
from daskmem.sky.laws import CurvedPowerLaw, Law, ModifiedBlackbody, SpinningDust
from daskmem.sky.units import parse_unit

# The mean laws' parameters: what Planck found, and how far from that a region's may be.
MEAN_LAWS = {"dust.beta": (1.55, 0.3), "dust.temperature": (19.6, 3.0), "synchrotron.beta": (-3.1, 0.3)}
USUAL_VALUES = np.array([value for value, _ in MEAN_LAWS.values()])
_DRAWS = 2048
# The rms from one line of sight to the next. Only their ratios matter much, and the data correct those.
_DUST_BETA, _LOG_TEMPERATURE, _CORRELATION, _DUST_CURVATURE = 0.1, 0.15, -0.4, 0.015
_SYNCHROTRON_BETA, _SYNCHROTRON_CURVATURE = 0.12, 0.03
_SPINNING, _LOG_PEAK = 0.1, 0.2  # spinning dust's share at 30 GHz, and its peak about 22 GHz


@dataclass(frozen=True)
class PolarisedLaws:
    """As these channels see them, in uK_CMB for 1 uK_RJ of dust at 353 GHz or of synchrotron at 30 GHz.

    `values` are those of the parameters in MEAN_LAWS.
    """

    bands: tuple[Band, ...]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """(channel, 2): dust and synchrotron."""
        laws = ModifiedBlackbody(353, values[1], values[0]), CurvedPowerLaw(30, values[2])
        return np.column_stack([self._readings(law) for law in laws])

    def departures(self, values: np.ndarray) -> list[np.ndarray]:
        """For each of the two, random laws less the mean one (channel, draw). The seed is fixed.

        Dust is a greybody that may be bent, as a mix of grains is. Synchrotron is a power law that may be
        curved, with some spinning dust.
        """
        x = np.random.default_rng(0).normal(size=(7, _DRAWS, 1))
        warmer = _LOG_TEMPERATURE * (_CORRELATION * x[0] + np.sqrt(1 - _CORRELATION**2) * x[1])
        dust = ModifiedBlackbody(353, values[1] * np.exp(warmer), values[0] + _DUST_BETA * x[0])
        synchrotron = CurvedPowerLaw(30, values[2] + _SYNCHROTRON_BETA * x[3], _SYNCHROTRON_CURVATURE * x[4])
        spinning = _SPINNING * x[5].T * self._readings(SpinningDust(30, 22 * np.exp(_LOG_PEAK * x[6]), 0.5))
        drawn = self._readings(dust, _DUST_CURVATURE * x[2]), self._readings(synchrotron) + spinning
        return [own - mean[:, None] for own, mean in zip(drawn, self.mean(values).T, strict=True)]

    def _readings(self, law: Law, bend: np.ndarray | float = 0.0) -> np.ndarray:
        unit = parse_unit("uK_CMB")
        return np.array(
            [
                b.reading(law.intensity(b.ghz) * np.exp(bend * np.log(b.ghz / 353) ** 2), unit)
                for b in self.bands
            ]
        )
