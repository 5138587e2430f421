"""The mean and the scatter of spectra that are measured under one taper w.

The mean is given by coupling.py. The scatter is a matrix Xi, for two independent maps with the parts X and Y:

    Cov(D^XY_l, D^XY_l') = Xi^XY_ll' sqrt(D^XX_l D^YY_l D^XX_l' D^YY_l')

D are the expected spectra under the taper, over its mean square. On the whole sky, Xi = 1 / (2 l + 1) on the
diagonal. At high l it is the coupling matrix of w^2, over (2 l' + 1) <w^2>^2 (Garcia-Garcia, Alonso and
Bellini 2019). That fails where spectra are steep on the scale of the taper, and for pure B, whose power at
low l lies along the edges. So there Xi is found from simulated maps, of the CMB and typical noise.
"""

from functools import cached_property

import ducc0
import numpy as np

from daskmem.kernels.spectra.coupling import Coupling, MaskCoupling
from daskmem.kernels.sphere.modes import mode_count, multipoles
from daskmem.kernels.sphere.spin import pure_scale

PAIRS = ("TT", "TE", "TB", "EE", "EB", "BB")
SIMULATED_LMAX = 128
_SIMULATED, _SKIES = 80, 96  # Xi is kept up to this l. The skies form that many pairs squared
_ROUNDING = 1e-13  # of the coupling, which pure B would magnify by l^4


class Geometry:
    """That of the whole sky. `sky_fraction` is the share of the modes that is left, <w^2>^2 / <w^4>."""

    def __init__(self, lmax: int, sky_fraction: float = 1.0, mean_square: float = 1.0) -> None:
        self.lmax, self.sky_fraction, self.mean_square = lmax, sky_fraction, mean_square
        self.count = 2 * np.arange(lmax + 1)[:, None] + 1  # of the modes at each l

    @staticmethod
    def simulated_size(lmax: int) -> int:
        return min(lmax, _SIMULATED) + 1

    def coupling(self, pair: str, edges: np.ndarray | None = None) -> Coupling:
        """`edges` are those of `MaskCoupling`."""
        return Coupling(self.lmax, 1.0, pair)

    def sensitivity(self, pair: str, weights: np.ndarray) -> np.ndarray:
        """Return M^T v: what each true C_l adds to sums of the seen spectrum with `weights` v (l, any)."""
        return weights

    def scatter(self, pair: str, weights: np.ndarray) -> np.ndarray:
        """Return Xi v, for `weights` v (l, any)."""
        return weights / self.count


class TaperGeometry(Geometry):
    """From the spectra (l) of w and of w^2, and the result of `simulated_scatter`."""

    def __init__(self, taper: np.ndarray, square: np.ndarray, simulated: np.ndarray) -> None:
        mean_square = np.sqrt(square[0] / (4 * np.pi))
        self._taper, self._square, self._simulated = taper / mean_square, square / mean_square**2, simulated
        super().__init__(
            len(taper) - 1, 4 * np.pi / (self._square @ (2 * np.arange(len(taper)) + 1)), mean_square
        )

    def coupling(self, pair: str, edges: np.ndarray | None = None) -> Coupling:
        return MaskCoupling(self._taper, self.sky_fraction, pair, edges)

    def sensitivity(self, pair: str, weights: np.ndarray) -> np.ndarray:
        """M_ll' s_l / (s_l' (2 l' + 1)) is symmetric, where s is pure B's factor or else 1."""
        scale = pure_scale(self.lmax)[:, None] ** pair.count("B")
        symmetric = self.coupling(pair).couple(weights / self.count / scale**2) * scale
        symmetric *= np.abs(symmetric) > _ROUNDING * np.abs(symmetric).max(axis=0)
        return (
            symmetric * scale * self.count * (np.arange(self.lmax + 1) >= (0 if pair == "TT" else 2))[:, None]
        )

    def scatter(self, pair: str, weights: np.ndarray) -> np.ndarray:
        """The simulated Xi gives way smoothly to the other, in the upper half of its range."""
        size = self._simulated.shape[1]
        angle = np.pi / 2 * np.clip(2 * np.arange(self.lmax + 1)[:, None] / _SIMULATED - 1, 0, 1)
        found = np.sin(angle) * self._of_square.couple(np.sin(angle) * weights / self.count)
        found[:size] += np.cos(angle[:size]) * (
            self._simulated[PAIRS.index(pair)] @ (np.cos(angle) * weights)[:size]
        )
        return found

    @cached_property
    def _of_square(self) -> Coupling:
        return MaskCoupling(self._square, self.sky_fraction)


def simulated_scatter(taper: np.ndarray, spectra: dict[str, np.ndarray], size: int) -> np.ndarray:
    """Return Xi (pair, l, l) for l < `size`, from the `taper`'s alm and each part's typical spectrum (l).

    Each two of the skies give one cross-spectrum of independent maps, and Xi is the covariance of all those.
    Pairs with a part that is not in `spectra` get zeros. The seed is fixed.
    """
    lmax, random = len(next(iter(spectra.values()))) - 1, np.random.default_rng(0)
    ell, scale, rings = multipoles(lmax, (0, mode_count(lmax))), pure_scale(lmax), 5 * lmax // 4 + 2
    grid = {"lmax": lmax, "geometry": "GL"}
    shape = {"ntheta": rings, "nphi": ducc0.fft.good_size(2 * rings, True)}
    pixels, tapered = ducc0.sht.synthesis_2d(alm=taper[None], spin=0, **grid, **shape), {}
    for part, spectrum in spectra.items():
        # Pure B is a scalar field times a power of l. E is made with the B that leaks into it.
        rows = np.sqrt([spectrum, spectra["B"]] if part == "E" else [spectrum * scale ** (2 * (part == "B"))])
        skies = []
        for _ in range(_SKIES):
            alm = random.normal(size=(len(rows), 2 * len(ell))).view(complex) * rows[:, ell]
            alm[:, : lmax + 1] = np.sqrt(2) * alm[:, : lmax + 1].real
            sky = pixels * ducc0.sht.synthesis_2d(alm=alm, spin=2 * (part == "E"), **grid, **shape)
            skies.append(ducc0.sht.analysis_2d(map=sky, spin=2 * (part == "E"), **grid)[0, ell < size])
        tapered[part] = np.array(skies) * np.where(np.arange(mode_count(size - 1)) < size, 1, np.sqrt(2))
    kept = ell[ell < size]
    by_l = {
        part: [np.ascontiguousarray(alm[:, kept == n]).view(float) for n in range(size)]
        for part, alm in tapered.items()
    }
    unit = {
        part: [own / np.sqrt(np.sum(own**2) / _SKIES + 1e-300) for own in rows] for part, rows in by_l.items()
    }
    scatter, others = np.zeros((len(PAIRS), size, size)), ~np.eye(_SKIES, dtype=bool)
    for row, (first, second) in zip(scatter, map(tuple, PAIRS), strict=True):
        if first in unit and second in unit:
            crossed = np.array([(x @ y.T)[others] for x, y in zip(unit[first], unit[second], strict=True)])
            row[:] = crossed @ crossed.T / crossed.shape[1]
    return scatter
