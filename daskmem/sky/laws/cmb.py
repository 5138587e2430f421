"""A change in the CMB's temperature: the primary anisotropy, and the kinetic SZ effect."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from daskmem.sky.laws.base import Law
from daskmem.sky.units import UK_CMB, cmb_intensity


@dataclass(frozen=True)
class CMB(Law):
    unit: ClassVar[str] = str(UK_CMB)
    is_isotropic: ClassVar[bool] = True

    def intensity(self, ghz: np.ndarray) -> np.ndarray:
        return UK_CMB.scale * cmb_intensity(ghz)
