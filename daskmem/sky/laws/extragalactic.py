"""The backgrounds of unresolved galaxies. They are isotropic, and so uncorrelated with our own."""

from dataclasses import dataclass

from daskmem.sky.laws.dust import ModifiedBlackbody
from daskmem.sky.laws.power_law import PowerLaw


@dataclass(frozen=True)
class InfraredBackground(ModifiedBlackbody):
    """Dust at every redshift, as one greybody. Its temperature is an apparent one."""


@dataclass(frozen=True)
class RadioSources(PowerLaw):
    """Their mean spectrum, as a power law in Rayleigh-Jeans temperature."""
