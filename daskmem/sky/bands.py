"""A channel's frequency response, and what a spectrum reads through it."""

from dataclasses import dataclass

import numpy as np

from daskmem.base.errors import InputError
from daskmem.sky.units import Unit, cmb_intensity, rayleigh_jeans_intensity

_OUT_OF_BAND = 1e-7  # of the peak; what tables hold below this is a noise floor that red spectra blow up


@dataclass(frozen=True)
class Band:
    """The signal is sum(weights x intensity at ghz). `centre_ghz` is where flux densities are quoted."""

    centre_ghz: float
    ghz: np.ndarray
    weights: np.ndarray
    curve: np.ndarray | None = None  # (2, row): the whole table's GHz, and its weights in each GHz

    @classmethod
    def single(cls, ghz: float) -> "Band":
        return cls(ghz, np.array([ghz], float), np.ones(1))

    @classmethod
    def tabulated(
        cls, centre_ghz: float, ghz: np.ndarray, transmission: np.ndarray, rj: bool = False
    ) -> "Band":
        """A band whose transmission multiplies intensity, or with `rj`, Rayleigh-Jeans temperature."""
        usable = np.isfinite(ghz).all() and np.isfinite(transmission).all() and np.any(transmission > 0)
        if len(ghz) < 2 or not usable or transmission.min() < -0.1 * transmission.max():
            raise InputError("a bandpass needs two or more rows of finite, linear (not dB) transmission")
        order = np.argsort(ghz, kind="stable")
        ghz, transmission = ghz[order].astype(float), transmission[order].astype(float)
        widths = np.diff(ghz, prepend=ghz[0]) + np.diff(ghz, append=ghz[-1])
        inside = (transmission > _OUT_OF_BAND * transmission.max()) & (ghz > 0) & (widths > 0)
        if not inside.any():
            raise InputError("the bandpass transmits nothing at positive frequencies")
        mean = np.average(ghz[inside], weights=(transmission * widths)[inside])
        if not 0.75 < mean / centre_ghz < 1.33:
            raise InputError(
                f"the bandpass is centred on {mean:.4g} GHz, far from frequency_ghz = {centre_ghz:g}; "
                "check that it is this channel's, and in GHz or headed with its unit, as `frequency_MHz`"
            )
        density = np.divide(transmission, ghz**2 if rj else 1, out=np.zeros(len(ghz)), where=inside)
        density /= density @ widths / 2
        return cls(centre_ghz, ghz[inside], (density * widths / 2)[inside], np.array([ghz, density]))

    def coarse(self) -> "Band":
        """With one frequency for each 1% at most, which is enough for a smooth law."""
        groups = np.unique(np.round(100 * np.log(self.ghz)), return_inverse=True)[1]
        weights = np.bincount(groups, self.weights)
        return Band(self.centre_ghz, np.bincount(groups, self.weights * self.ghz) / weights, weights)

    def density(self, ghz: np.ndarray) -> np.ndarray:
        """The weight in each GHz at these frequencies. A single frequency has none, so it sees no line."""
        return (
            np.zeros(len(ghz)) if self.curve is None else np.interp(ghz, self.curve[0], self.curve[1], 0, 0)
        )

    def signal_of(self, unit: Unit) -> float:
        """The signal from one `unit`. A flux density is that of a source with constant nu I_nu."""
        if unit.kind == "flux":
            intensity = self.centre_ghz / self.ghz
        else:
            intensity = (cmb_intensity if unit.kind == "cmb" else rayleigh_jeans_intensity)(self.ghz)
        signal = unit.scale * float(self.weights @ intensity)
        if signal < 1e-100:
            raise InputError(
                f"{unit} means nothing at {self.centre_ghz:g} GHz; is frequency_ghz really in GHz?"
            )
        return signal

    def conversion(self, source: Unit, target: Unit) -> float:
        """How many of `target` one `source` is, leaving their powers aside."""
        return self.signal_of(source) / self.signal_of(target)

    def reading(self, intensity: np.ndarray, unit: Unit) -> np.ndarray:
        """What a spectrum (..., ghz) in Jy/sr reads as, in `unit`."""
        return intensity @ self.weights / self.signal_of(unit)
