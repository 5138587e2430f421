"""The entropy of a real hidden variable h that may be positive or negative (Hobson and Lasenby 1998).

    S(h) = psi - 2 mu - h asinh(h / (2 mu)),    psi = sqrt(h^2 + 4 mu^2)

mu is the model level, `Penalty.level`. Neither h nor mu has a unit. The prior on h is exp(alpha S), where
alpha sets its strength. For h much less than mu, -S tends to h^2 / (4 mu), so the prior is Gaussian.

Stolyarov et al. (2005) use an entropic prior in eq. 8, but do not write it out. For the form that is used
here, see docs/method.md, "One mode".
"""

from dataclasses import dataclass

import numpy as np

GAUSSIAN_ALPHA = 4.0  # at mu = 1, the alpha whose small-h limit is the Wiener filter
_HUGE_LEVEL = 1e30  # here the entropy is quadratic to the last bit


@dataclass(frozen=True)
class Penalty:
    """The penalty P(h) = -alpha S(h) and its derivatives, element by element, for real h of any shape."""

    alpha: float
    level: float = 1.0

    @classmethod
    def of(cls, method: str, alpha: float) -> "Penalty":
        """Return the entropic penalty for "mem", or its Gaussian limit, alpha h^2 / 4, for "wiener"."""
        return cls(alpha) if method == "mem" else cls(alpha * _HUGE_LEVEL, _HUGE_LEVEL)

    @property
    def precision(self) -> float:
        """The inverse variance of a complex h under the prior's Gaussian limit: alpha / (4 mu)."""
        return self.alpha / (4 * self.level)

    def value(self, h: np.ndarray) -> np.ndarray:
        """Return P = alpha [h asinh(h / (2 mu)) - h^2 / (psi + 2 mu)], which keeps its digits at small h."""
        two_m = 2 * self.level
        return h * self.slope(h) - self.alpha * h**2 / (np.sqrt(h**2 + two_m**2) + two_m)

    def slope(self, h: np.ndarray) -> np.ndarray:
        """Return P' = alpha asinh(h / (2 mu))."""
        return self.alpha * np.arcsinh(h * (0.5 / self.level))

    def curvature(self, h: np.ndarray) -> np.ndarray:
        """Return P'' = alpha / psi."""
        return self.alpha / np.sqrt(h**2 + 4 * self.level**2)
