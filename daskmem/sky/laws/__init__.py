"""Spectral laws. Each gives the intensity, in Jy/sr, of one unit of its field."""

from daskmem.sky.laws.base import CHANNEL, Law, Parameter
from daskmem.sky.laws.cmb import CMB
from daskmem.sky.laws.dust import ModifiedBlackbody, TwoComponentDust
from daskmem.sky.laws.extragalactic import InfraredBackground, RadioSources
from daskmem.sky.laws.lines import CO_LINES, Lines
from daskmem.sky.laws.power_law import CurvedPowerLaw, FreeFree, PowerLaw
from daskmem.sky.laws.spinning_dust import SpinningDust
from daskmem.sky.laws.sz import ThermalSZ
from daskmem.sky.laws.table import Tabulated

__all__ = [
    "CHANNEL",
    "CMB",
    "CO_LINES",
    "CurvedPowerLaw",
    "FreeFree",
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
