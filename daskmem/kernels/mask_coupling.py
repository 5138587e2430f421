"""How a sky cut mixes multipoles, and how to undo it.

The cut multiplies a field's correlation function by its own. Working with that product at
Gauss-Legendre angles applies the coupling matrix, or any function of it, without ever holding it.
"""

from collections.abc import Iterator

import ducc0
import numpy as np

from daskmem.kernels.modes import spans

# Separations that the cut leaves rarer than this are not fully restored. It is added, not used as a floor,
# because a kink in angle would ring through every l.
_SOFTENING = 0.1
_REFINEMENTS = 2
_ROWS = 128


class MaskCoupling:
    """From the mask's spectrum (l) over its mean square, and the share of modes that it leaves."""

    def __init__(self, mask_spectrum: np.ndarray, sky_fraction: float) -> None:
        self.lmax = len(mask_spectrum) - 1
        self.sky_fraction = sky_fraction
        nodes = 2 * self.lmax + 1
        self._cosine = np.cos(ducc0.misc.GL_thetas(nodes))
        self._quadrature = ducc0.misc.GL_weights(nodes, 1)
        # The chance that a point is seen, given that another at this separation is.
        self._overlap = self._correlation(_extended(mask_spectrum)[:, None])[:, 0]

    def couple(self, spectra: np.ndarray) -> np.ndarray:
        """What the cut sky shows, over the mask's mean square, of true spectra (l, any)."""
        return self._multiply(spectra, self._overlap)

    def couple_noise(self, noise: np.ndarray, white: np.ndarray) -> np.ndarray:
        """The same for N (l, channel). Its `white` part stays, and a map's mean is set aside."""
        colour = np.where(np.isfinite(noise), noise - white, 0) * (np.arange(len(noise)) > 0)[:, None]
        return np.maximum(noise + self.couple(colour) - colour, 0.1 * noise) if colour.any() else noise

    def decouple(self, seen: np.ndarray) -> np.ndarray:
        """The inverse of `couple`. Division alone misses the power that left through lmax, so refine."""
        inverse = (1 + _SOFTENING) / (self._overlap + _SOFTENING)
        spectra = self._multiply(seen, inverse)
        for _ in range(_REFINEMENTS):
            spectra += self._multiply(seen - self.couple(spectra), inverse)
        return spectra

    def decorrelate(self, ratio: np.ndarray) -> np.ndarray:
        """Smooth decoupled spectra (l, any), given over their expectation, until the l are independent."""
        with_unity = np.column_stack([ratio, np.ones(len(ratio))])
        smoothed = self._multiply(with_unity, np.sqrt(np.maximum(self._overlap + _SOFTENING / 2, 0)))
        return smoothed[:, :-1] / smoothed[:, -1:]

    def _legendre(self, count: int) -> Iterator[tuple[slice, np.ndarray]]:
        """P_l (l, angle), a few l at a time."""
        before, now = np.zeros_like(self._cosine), np.ones_like(self._cosine)
        for start, stop in spans(count, _ROWS):
            rows = np.empty((stop - start, len(now)))
            for ell in range(start, stop):
                rows[ell - start] = now
                before, now = now, (2 * ell + 1) / (ell + 1) * self._cosine * now - ell / (ell + 1) * before
            yield slice(start, stop), rows

    def _correlation(self, spectra: np.ndarray) -> np.ndarray:
        weighted = spectra * ((2 * np.arange(len(spectra)) + 1) / (4 * np.pi))[:, None]
        total = np.zeros((len(self._cosine), spectra.shape[1]))
        for part, rows in self._legendre(len(spectra)):
            total += rows.T @ weighted[part]
        return total

    def _multiply(self, spectra: np.ndarray, by_angle: np.ndarray) -> np.ndarray:
        product = self._correlation(spectra) * (by_angle * self._quadrature)[:, None]
        return np.concatenate([rows @ product for _, rows in self._legendre(len(spectra))])


def _extended(spectrum: np.ndarray) -> np.ndarray:
    """Carry a mask's spectrum on to 2 lmax, which coupling near lmax needs, as a power law."""
    lmax = len(spectrum) - 1
    ell = np.arange(2 * lmax + 1) + 0.5
    edge = spectrum * ell[: lmax + 1] ** 3  # flat, on average, for a sharp edge
    lower, upper = slice(lmax // 3, 2 * lmax // 3 + 1), slice(2 * lmax // 3, lmax + 1)
    if min(edge[lower].mean(), edge[upper].mean()) <= 0:
        return np.pad(spectrum, (0, lmax))
    rise = np.log(edge[upper].mean() / edge[lower].mean()) / np.log(ell[upper].mean() / ell[lower].mean())
    tail = ell[lmax + 1 :]
    power = edge[upper].mean() * (tail / ell[upper].mean()) ** np.clip(rise, 0, 3) / tail**3
    return np.concatenate([spectrum, power])
