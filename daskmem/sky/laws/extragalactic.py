"""The backgrounds of unresolved galaxies. They are isotropic, and so uncorrelated with our own."""

from dataclasses import dataclass
from typing import ClassVar

from daskmem.sky.laws.dust import ModifiedBlackbody
from daskmem.sky.laws.power_law import PowerLaw


@dataclass(frozen=True)
class InfraredBackground(ModifiedBlackbody):
    """Dust at every redshift, as one greybody. Its temperature is an apparent one."""

    doubts: ClassVar[dict[str, float]] = {"temperature": 2.0}
    is_isotropic: ClassVar[bool] = True
    slope: ClassVar[float] = -1.0


@dataclass(frozen=True)
class RadioSources(PowerLaw):
    """Their mean spectrum, as a power law in Rayleigh-Jeans temperature."""

    doubts: ClassVar[dict[str, float]] = {"beta": 0.25}
    is_isotropic: ClassVar[bool] = True
    slope: ClassVar[float] = 0.0
