"""The positive/negative entropy of a real hidden variable h, with model level m.

    S(h) = psi - 2 m - h asinh(h / 2m),    psi = sqrt(h^2 + 4 m^2)

so that -S' = asinh(h / 2m) and -S'' = 1 / psi. As m grows, -4 m S tends to h^2: the Gaussian prior.
"""

from dataclasses import dataclass

import numpy as np

GAUSSIAN_ALPHA = 4.0  # at m = 1, the alpha whose small-h limit is the Wiener filter
_HUGE_LEVEL = 1e30  # here the entropy is quadratic to the last bit


@dataclass(frozen=True)
class Penalty:
    """-alpha S(h), and its derivatives, element by element."""

    alpha: float
    level: float = 1.0

    @classmethod
    def of(cls, method: str, alpha: float) -> "Penalty":
        """The entropic penalty for "mem"; its Gaussian limit for "wiener"."""
        return cls(alpha) if method == "mem" else cls(alpha * _HUGE_LEVEL, _HUGE_LEVEL)

    @property
    def precision(self) -> float:
        """Of the Gaussian prior on a complex h that it is for small h."""
        return self.alpha / (4 * self.level)

    def value(self, h: np.ndarray) -> np.ndarray:
        two_m = 2 * self.level
        return h * self.slope(h) - self.alpha * h**2 / (np.sqrt(h**2 + two_m**2) + two_m)

    def slope(self, h: np.ndarray) -> np.ndarray:
        return self.alpha * np.arcsinh(h * (0.5 / self.level))

    def curvature(self, h: np.ndarray) -> np.ndarray:
        return self.alpha / np.sqrt(h**2 + 4 * self.level**2)
