"""The thermal Sunyaev-Zel'dovich effect, relativistic at any electron temperature."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from daskmem.sky.constants import ELECTRON_KEV, KELVIN_PER_GHZ, T_CMB
from daskmem.sky.laws.base import Law, Parameter, Value
from daskmem.sky.units import cmb_intensity, rayleigh_jeans_intensity

_ENERGY_NODES, _ANGLE_NODES = 12, 10
_HIGHEST_X = 100.0  # h nu / k T above which the effect is nothing, and its integrand overflows
_GRID = 200  # frequencies at which a finely sampled bandpass is really evaluated


@dataclass(frozen=True)
class ThermalSZ(Law):
    """The field is the Compton parameter y. `temperature` is the electrons', in keV."""

    unit: ClassVar[str] = "y"
    parameters: ClassVar[dict[str, Parameter]] = {"temperature": Parameter("keV", 5.0, (-20.0, 50.0))}
    is_isotropic: ClassVar[bool] = True
    slope: ClassVar[float] = -1.0
    temperature: Value = 0.0

    def intensity(self, ghz: np.ndarray) -> np.ndarray:
        x = KELVIN_PER_GHZ * ghz / T_CMB
        if np.all(self.temperature == 0):
            return T_CMB * cmb_intensity(ghz) * (x / np.tanh(x / 2) - 4)
        theta = np.asarray(self.temperature) / ELECTRON_KEV
        if np.isrealobj(theta) and np.any(
            theta < 0
        ):  # a fit may pass through zero, where the law is analytic
            return self.with_parameter("temperature", self.temperature + 0j).intensity(ghz).real
        if len(x) <= _GRID:
            change = _occupation_change(np.minimum(x, _HIGHEST_X), theta)
        else:
            from scipy.interpolate import CubicSpline

            grid = np.geomspace(x.min(), min(x.max(), _HIGHEST_X), _GRID)
            spline = CubicSpline(grid, grid * _occupation_change(grid, theta), axis=-1)
            change = spline(np.minimum(x, _HIGHEST_X)) / x
        return T_CMB * x * rayleigh_jeans_intensity(ghz) * np.where(x < _HIGHEST_X, change, 0)

    def _radius(self, name: str) -> float:
        return 1.0


def _occupation_change(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Change in photon occupation per unit y: one Thomson scattering off a relativistic Maxwellian.

    The electron's kinetic energy is theta t^2, with t on Gauss-Hermite nodes. In its frame the photon
    arrives at cosine `mu_in` to its motion and leaves at `mu_out`.
    """
    t, t_weights = np.polynomial.hermite.hermgauss(2 * _ENERGY_NODES)
    mu, mu_weights = np.polynomial.legendre.leggauss(_ANGLE_NODES)
    mu_out, mu_in = mu[:, None], mu[None, :]
    phase = 1 + (mu_out * mu_in) ** 2 + (1 - mu_out**2) * (1 - mu_in**2) / 2
    phase = 3 / 16 * phase * np.outer(mu_weights, mu_weights)

    x = x[:, None, None]
    total: Value = 0.0
    electrons: Value = 0.0
    for node, weight in zip(t[t > 0], t_weights[t > 0], strict=True):
        gamma = 1 + theta * node**2
        number = weight * node**2 * gamma * np.sqrt(1 + gamma)
        speed = (np.sqrt(theta * node**2 * (1 + gamma)) / gamma)[..., None, None]
        gained = 1 / np.expm1(x * (1 + speed * mu_in) / (1 + speed * mu_out)) - 1 / np.expm1(x)
        total = total + number / gamma**4 * np.sum(phase * gained / (1 + speed * mu_out) ** 3, axis=(-2, -1))
        electrons = electrons + number
    return total / (electrons * theta)
