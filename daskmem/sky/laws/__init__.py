"""Spectral laws. Each gives the intensity, in Jy/sr, of one unit of its field."""

from daskmem.sky.laws.base import Law, Parameter
from daskmem.sky.laws.cmb import CMB
from daskmem.sky.laws.dust import ModifiedBlackbody, TwoComponentDust
from daskmem.sky.laws.power_law import PowerLaw
from daskmem.sky.laws.sz import ThermalSZ
from daskmem.sky.laws.table import Tabulated

__all__ = [
    "CMB",
    "Law",
    "ModifiedBlackbody",
    "Parameter",
    "PowerLaw",
    "Tabulated",
    "ThermalSZ",
    "TwoComponentDust",
]
