"""How a sky cut mixes multipoles, and how to undo it.

The cut multiplies a field's correlation function by its own. Working with that product at
Gauss-Legendre angles applies the coupling matrix, or any function of it, without ever holding it.

E is correlated through Wigner's functions of spin 2. The B that it gains is left out, as the CMB's is faint.
Pure B is a scalar field times a power of l.
"""

from collections.abc import Callable

import ducc0
import numpy as np

from daskmem.kernels.sphere.spin import lowering, pure_scale
from daskmem.kernels.sphere.wigner import wigner_d

# Separations that the cut leaves rarer than this are not fully restored. It is added, not used as a floor,
# because a kink in angle would ring through every l.
_SOFTENING = 0.1
_REFINEMENTS = 2
_SCALAR, _BOTH_PARTS = ((0, 0),), ((2, 2),)  # the second is for E with as much B, as noise has
_SPINS = {"EE": ((2, 2), (2, -2)), "TE": ((2, 0),), "EB": ((2, 0),)}
Spins = tuple[tuple[int, int], ...]


class MaskCoupling:
    """From the mask's spectrum (l) over its mean square, and the share of modes that it leaves.

    In `pair`, T stands for any scalar field. `edges` (channel, 2) are the mean squares of the mask's first
    and second derivative over its own, each under that channel's noise variance.
    """

    def __init__(
        self,
        mask_spectrum: np.ndarray,
        sky_fraction: float,
        pair: str = "TT",
        edges: np.ndarray | None = None,
    ) -> None:
        self.lmax = len(mask_spectrum) - 1
        self.sky_fraction, self.pair = sky_fraction, pair
        self._spins = _SPINS.get(pair, _SCALAR)
        self._scale = pure_scale(self.lmax)[:, None] ** pair.count("B")
        nodes = 2 * self.lmax + 1
        self._cosine = np.cos(ducc0.misc.GL_thetas(nodes))
        self._quadrature = ducc0.misc.GL_weights(nodes, 1)
        # The chance that a point is seen, given that another at this separation is.
        whole = _extended(mask_spectrum) if pair == "TT" else mask_spectrum  # a smooth taper ends at lmax
        self._overlap = self._correlation(whole[:, None], (0, 0))[:, 0]
        self._even_edges = self._edges = np.zeros((self.lmax + 1, 1))
        if pair == "BB" and edges is not None:
            powers = np.column_stack([lowering(self.lmax, steps) ** 2 for steps in (1, 2)])
            even = ((2 * np.arange(self.lmax + 1) + 1) / (4 * np.pi) * mask_spectrum) @ powers
            self._even_edges, self._edges = (
                (4 * powers[:, :1] * slope + bend) / self._scale for slope, bend in (even, edges.T)
            )

    @property
    def edge_noise(self) -> np.ndarray:
        """(l, channel): what the taper's derivatives add to the noise of pure B, as a share of it."""
        return self._edges

    @property
    def edge_source(self) -> np.ndarray:
        """(l): the multipole that this comes from; at low l, the first where it is the lesser part."""
        return np.maximum(np.arange(self.lmax + 1), min(np.sum(self._edges.mean(axis=1) > 1), self.lmax))

    def couple(self, spectra: np.ndarray) -> np.ndarray:
        """What the cut sky shows, over the mask's mean square, of true spectra (l, any)."""
        return self._multiply(spectra * self._scale, self._overlap, self._spins) / self._scale

    def couple_noise(self, noise: np.ndarray, white: np.ndarray) -> np.ndarray:
        """The same for N (l, channel). Its `white` part stays, and a map's mean is set aside."""
        is_scalar, ell = self.pair == "TT", np.arange(len(noise))[:, None]
        colour = np.where(np.isfinite(noise), noise - white, 0) * (ell >= (1 if is_scalar else 2))
        # Coupling takes the colour as even over the sky, which it is not under the taper's derivatives.
        change = white * self._edges + colour[self.edge_source] * (self._edges - self._even_edges)
        if colour.any():
            spins = _BOTH_PARTS if self.pair == "EE" else self._spins
            change += self._multiply(colour * self._scale, self._overlap, spins) / self._scale - colour
        exists = is_scalar | (ell >= 2)
        return np.where(exists, np.maximum(noise + change, 0.1 * noise), np.maximum(change, 1e-9 * noise))

    def decouple(self, seen: np.ndarray) -> np.ndarray:
        """The inverse of `couple`. Division alone misses the power that left through lmax, so refine."""
        inverse = (1 + _SOFTENING) / (self._overlap + _SOFTENING)
        spectra = np.zeros_like(seen)
        for step in range(1 + _REFINEMENTS):
            missed = seen - self.couple(spectra) if step else seen
            spectra += self._multiply(missed * self._scale, inverse, self._spins[:1]) / self._scale
        return spectra

    def decorrelate(self, ratio: np.ndarray) -> np.ndarray:
        """Smooth decoupled spectra (l, any), given over their expectation, until the l are independent."""
        with_unity = np.column_stack([ratio, np.ones(len(ratio))])
        smoothed = self._multiply(with_unity, np.sqrt(np.maximum(self._overlap + _SOFTENING / 2, 0)), _SCALAR)
        return smoothed[:, :-1] / smoothed[:, -1:]

    def _correlation(self, spectra: np.ndarray, spins: tuple[int, int]) -> np.ndarray:
        weighted = spectra * ((2 * np.arange(len(spectra)) + 1) / (4 * np.pi))[:, None]
        total = np.zeros((len(self._cosine), spectra.shape[1]))
        for part, angles, rows in wigner_d(self._cosine, len(spectra), spins):
            total[angles] += rows.T @ weighted[part]
        return total

    def _multiply(self, spectra: np.ndarray, by_angle: np.ndarray, spins: Spins) -> np.ndarray:
        """The mean over these correlation functions."""
        total = np.zeros(spectra.shape)
        for pair in spins:
            product = self._correlation(spectra, pair) * (by_angle * self._quadrature / len(spins))[:, None]
            for part, angles, rows in wigner_d(self._cosine, len(spectra), pair):
                total[part] += rows @ product[angles]
        return total


def by_pairs(function: Callable[..., np.ndarray], share: slice, *matrices: np.ndarray) -> np.ndarray:
    """`function` of spectra (l, any), on a `share` of the entries of symmetric (l, channel, channel).

    The other entries are zero, so shares that were found apart add up.
    """
    rows, columns = (indices[share] for indices in np.tril_indices(matrices[0].shape[1]))
    found = np.zeros_like(matrices[0])
    found[:, rows, columns] = found[:, columns, rows] = function(*(own[:, rows, columns] for own in matrices))
    return found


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
