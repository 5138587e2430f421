"""What every spectral law has, and the Taylor expansion that they all share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from daskmem.sky.bands import Band
from daskmem.sky.units import UK_RJ, Unit, rayleigh_jeans_intensity

Value = Any  # of a parameter: a float, or an array, perhaps complex, that broadcasts against frequency

CHANNEL = "channel"
_POINTS_ON_CIRCLE = 32


@dataclass(frozen=True)
class Parameter:
    """A parameter that may vary over the sky. `spread` is by how much it typically does."""

    unit: str
    spread: float
    limits: tuple[float, float] = (-10.0, 10.0)  # of a fit


@dataclass(frozen=True)
class Law(ABC):
    """A law's parameters are attributes with the names in `parameters`. It is analytic in them.

    The other class attributes are for local priors. `doubts` says how wrong the law may be: the rms of each
    parameter over the sky, and under CHANNEL the rms of an independent relative error in each channel. An
    isotropic component has one power over the whole sky, and at large scales C_l ~ l^`slope` if it has one.
    """

    unit: ClassVar[str]
    parameters: ClassVar[dict[str, Parameter]] = {}
    doubts: ClassVar[dict[str, float]] = {}
    is_isotropic: ClassVar[bool] = False
    slope: ClassVar[float | None] = None

    @abstractmethod
    def intensity(self, ghz: np.ndarray) -> np.ndarray:
        """Jy/sr for one unit of the field."""

    def reading(self, band: Band, unit: Unit, channel: str = "") -> np.ndarray:
        """What one unit of the field reads as in the channel of that name."""
        return band.reading(self.intensity(band.ghz), unit)

    def with_parameter(self, name: str, value: Value) -> "Law":
        return replace(self, **{name: value})

    def taylor_coefficient(self, ghz: np.ndarray, name: str, order: int) -> np.ndarray:
        """(d^order intensity / d parameter^order) / order!

        Cauchy's integral round a circle in the complex plane: unlike a finite difference, it keeps its
        digits at high order, and no law needs derivatives of its own.
        """
        points = _POINTS_ON_CIRCLE + 2 * order
        offsets = self._radius(name) * np.exp(2j * np.pi * (np.arange(points // 2) + 0.5) / points)[:, None]
        values = self.with_parameter(name, getattr(self, name) + offsets).intensity(ghz)
        return np.mean(values / offsets**order, axis=0).real  # the lower half circle mirrors the upper

    def _radius(self, name: str) -> float:
        """Of a circle round the parameter's value, well inside any singularity."""
        return self.parameters[name].spread


@dataclass(frozen=True)
class GalacticLaw(Law):
    """The field is the brightness at `reference_ghz`, whatever the parameters are there."""

    unit: ClassVar[str] = str(UK_RJ)
    reference_ghz: float

    @abstractmethod
    def shape(self, ghz: np.ndarray) -> np.ndarray:
        """Intensity, up to a factor."""

    def intensity(self, ghz: np.ndarray) -> np.ndarray:
        at_reference = UK_RJ.scale * rayleigh_jeans_intensity(self.reference_ghz)
        return at_reference * self.shape(ghz) / self.shape(np.array([self.reference_ghz]))
