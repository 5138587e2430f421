"""A sky that obeys no simple model: every spectrum varies, and there are lines, sources and the CIB."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from daskmem.kernels.sphere.rings import pixel_area
from daskmem.simulator.sky import Sky
from daskmem.sky import laws
from daskmem.sky.bands import Band
from daskmem.sky.constants import LIGHT_SPEED
from daskmem.sky.fields import Field
from daskmem.sky.units import UK_RJ, Unit, rayleigh_jeans_intensity

# Each parameter's mean and rms, and the limits that it is kept within.
_PARAMETERS = {
    "dust_temperature": (19.6, None, 10, 40),
    "dust_beta": (1.55, 0.1, 1, 2.2),
    "synchrotron_beta": (-3.05, None, -5, -1),
    "spinning_dust_peak": (21.0, 3.0, 10, 40),
}
SPINNING_WIDTH = 0.5  # in log frequency
_SPINNING_OVER_DUST = 0.9  # at 30 GHz over dust at 353, both in uK_RJ
_BANDWIDTH = 0.33  # of the top-hat through which a single-frequency channel sees a line
_CIB_SHELLS = {0.7: 0.15, 1.7: 0.45, 3.2: 0.4}  # redshift: share of the power at 353 GHz
_RADIO_SOURCES, _FAINTEST_JY = 40_000, 0.02


def co_response(ghz: float) -> float:
    """In uK_RJ for 1 K km/s."""
    seen = {line: ratio for line, ratio in laws.CO_LINES.items() if abs(line / ghz - 1) < _BANDWIDTH / 2}
    return sum(1e9 * ratio * (line / ghz) ** 3 / (LIGHT_SPEED * _BANDWIDTH) for line, ratio in seen.items())


@dataclass(frozen=True)
class RealisticSky(Sky):
    """Amplitudes are in uK_RJ, at 353 GHz for dust and at 30 GHz for the rest; CO is in K km/s."""

    ingredients: ClassVar[tuple[str, ...]] = (
        *("cmb", "tsz", "synchrotron", "freefree", "dust", "spinning_dust", "co", "radio", "radio_beta"),
        *_PARAMETERS,
    )
    with_truth: ClassVar[tuple[str, ...]] = (*ingredients[:8], "cib")

    def truth(self, field: Field) -> np.ndarray:
        if field.component == "cib":
            return np.sum(list(self._cib.values()), axis=0)
        return (
            self.analyse(self.maps[field.component]) if field.component in self.maps else super().truth(field)
        )

    def law(self, name: str) -> laws.Law:
        if name == "dust":
            return laws.ModifiedBlackbody(
                353, self.maps["dust_temperature"][:, None], self.maps["dust_beta"][:, None]
            )
        return (
            laws.PowerLaw(30, self.maps["synchrotron_beta"][:, None])
            if name == "synchrotron"
            else super().law(name)
        )

    def emission(self, band: Band, unit: Unit) -> np.ndarray:
        maps, ghz = self.maps, band.centre_ghz

        def reading(law: laws.Law) -> np.ndarray:
            return band.reading(law.intensity(band.ghz), unit)

        def column(name: str) -> np.ndarray:
            return maps[name][:, None]

        pixels = (
            maps["dust"] * reading(self.law("dust"))
            + maps["synchrotron"] * reading(self.law("synchrotron"))
            + maps["freefree"] * reading(laws.PowerLaw(30, -2.14))
            + maps["radio"] * reading(laws.PowerLaw(30, column("radio_beta")))
        )
        spinning = laws.SpinningDust(30, column("spinning_dust_peak"), SPINNING_WIDTH)
        pixels += maps["spinning_dust"] * reading(spinning)
        alm = self.analyse(pixels + maps["co"] * co_response(ghz) * band.conversion(UK_RJ, unit))
        for redshift, shell in self._cib.items():
            alm += shell * reading(laws.ModifiedBlackbody(353, 24 * (1 + redshift) ** -0.64, 1.75))
        return (
            alm
            + self.amplitudes["cmb"] * reading(laws.CMB())
            + self.amplitudes["tsz"] * reading(laws.ThermalSZ())
        )

    @cached_property
    def maps(self) -> dict[str, np.ndarray]:
        """Of every foreground and parameter (pixel)."""
        maps, dust = dict(self.galaxy), self.galaxy["dust"]
        for name, (mean, rms, low, high) in _PARAMETERS.items():
            clouds = self.clouds(name)
            rms = self.parameter_rms[name.split("_")[0]] if rms is None else rms
            maps[name] = np.clip(mean + rms * (clouds - clouds.mean()) / clouds.std(), low, high)
        maps["spinning_dust"] = _SPINNING_OVER_DUST * dust * np.exp(0.3 * self.clouds("spinning_dust"))
        # Gas turns molecular only where there is much of it.
        maps["co"] = 0.01 * dust**2 / (dust.clip(0) + 600) * np.exp(0.6 * self.clouds("co"))
        return {**maps, **self._radio_sources(), **self.templates}

    def _radio_sources(self) -> dict[str, np.ndarray]:
        """Some 350 above 1 Jy. Those in one pixel share an index."""
        random, count = self.random("radio"), 12 * self.nside**2
        jansky = np.minimum(_FAINTEST_JY * (1 + random.pareto(1.2, _RADIO_SOURCES)), 30)
        intensity = np.bincount((count * random.random(len(jansky))).astype(int), jansky, count)
        in_rj = intensity / pixel_area(self.nside) / (UK_RJ.scale * rayleigh_jeans_intensity(30))
        return {"radio": in_rj, "radio_beta": random.normal(-2.45, 0.25, count)}

    @cached_property
    def _cib(self) -> dict[float, np.ndarray]:
        """Independent shells, in uK_RJ at 353 GHz. Their spectra differ, so distant channels decorrelate."""
        ell = np.arange(self.lmax + 1)
        power = (ell > 0) * (1.5e6 / (ell + 20) + 225) / (UK_RJ.scale * rayleigh_jeans_intensity(353)) ** 2
        return {z: self.gaussian("cib", share * power, i) for i, (z, share) in enumerate(_CIB_SHELLS.items())}
