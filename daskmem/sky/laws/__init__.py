"""Spectral laws. Each gives the intensity, in Jy/sr, of one unit of its field."""

from daskmem.sky.laws.base import Law, Parameter
from daskmem.sky.laws.cmb import CMB
from daskmem.sky.laws.dust import ModifiedBlackbody, TwoComponentDust
from daskmem.sky.laws.extragalactic import InfraredBackground, RadioSources
from daskmem.sky.laws.lines import CO_LINES, Lines
from daskmem.sky.laws.power_law import CurvedPowerLaw, PowerLaw
from daskmem.sky.laws.spinning_dust import SpinningDust
from daskmem.sky.laws.sz import ThermalSZ
from daskmem.sky.laws.table import Tabulated

__all__ = [
    "CMB",
    "CO_LINES",
    "CurvedPowerLaw",
    "InfraredBackground",
    "Law",
    "Lines",
    "ModifiedBlackbody",
    "Parameter",
    "PowerLaw",
    "RadioSources",
    "SpinningDust",
    "Tabulated",
    "ThermalSZ",
    "TwoComponentDust",
]
