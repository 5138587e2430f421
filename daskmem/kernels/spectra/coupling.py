"""How a mask couples the multipoles of a spectrum, and how to undo that.

The expected spectrum of a masked map is a coupling matrix times the true spectrum (Hivon et al. 2002).
Equivalently, the mask multiplies the field's correlation function xi by its own, O:

    xi(theta) = sum_l (2 l + 1) / (4 pi) C_l d^l(theta)
    C_seen,l = 2 pi integral xi(theta) O(theta) d^l(theta) dcos(theta)

O and C_seen are both divided by the mask's mean square, so O(0) = 1. The integral is a Gauss-Legendre sum.
This applies the coupling matrix, or any function of it, without ever holding the matrix.

d^l is Wigner's function. For scalar fields it is Legendre's P_l, and for TE and EB it is d^l_20. EE takes the
mean of the results for d^l_22 and d^l_2,-2. The B that leaks into E is left out, as the CMB's is faint. Pure
B (Smith 2006) is coupled as the scalar field sqrt((l + 2)! / (l - 2)!) B_lm.

The softened inverse and the smoothing after it are the project's own (docs/method.md, "Spectra").
"""

from collections.abc import Callable

import ducc0
import numpy as np

from daskmem.kernels.sphere.spin import lowering, pure_scale
from daskmem.kernels.sphere.wigner import wigner_d

# Angles at which O is below this are not fully restored. It is added to O, not used as a floor, because a
# kink in angle would ring through every l.
_SOFTENING = 0.1
_REFINEMENTS = 2
_SCALAR, _BOTH_PARTS = ((0, 0),), ((2, 2),)  # the second is for E with as much B, as noise has
_SPINS = {"EE": ((2, 2), (2, -2)), "TE": ((2, 0),), "EB": ((2, 0),)}
Spins = tuple[tuple[int, int], ...]


class Coupling:
    """That of the whole sky, which changes nothing. `pair` names two parts, as "TT" or "EB" does.

    `edge_noise` (l, channel) is the share by which a taper's derivatives raise the white noise of pure B.
    """

    def __init__(self, lmax: int, sky_fraction: float, pair: str) -> None:
        self.lmax, self.sky_fraction, self.pair = lmax, sky_fraction, pair
        self.edge_noise = np.zeros((lmax + 1, 1))

    @property
    def edge_source(self) -> np.ndarray:
        """The multipole (l) whose power the edges bring to each l.

        It is l itself, but no lower than the first l at which the channels' mean edge noise has fallen to 1.
        """
        return np.maximum(np.arange(self.lmax + 1), min(np.sum(self.edge_noise.mean(axis=1) > 1), self.lmax))

    def couple(self, spectra: np.ndarray) -> np.ndarray:
        return spectra

    def couple_noise(self, noise: np.ndarray, white: np.ndarray) -> np.ndarray:
        return noise

    def decorrelate(self, ratio: np.ndarray) -> np.ndarray:
        return ratio


class MaskCoupling(Coupling):
    """The coupling by one mask. In `pair`, T stands for any scalar field.

    `mask_spectrum` (l) is the mask's spectrum over its mean square. `sky_fraction` is the share of the modes
    that it leaves, <mask^2>^2 / <mask^4>. A mask with softened edges is called a taper.

    `edges` (channel, 2) is for pure B. It holds s_1 and s_2, the mean squares of the mask's first and second
    derivatives over the mask's own, each weighted by that channel's noise variance. The edge noise is then

        e_l = [4 l (l + 1) s_1 + s_2] (l - 2)! / (l + 2)!
    """

    def __init__(
        self,
        mask_spectrum: np.ndarray,
        sky_fraction: float,
        pair: str = "TT",
        edges: np.ndarray | None = None,
    ) -> None:
        super().__init__(len(mask_spectrum) - 1, sky_fraction, pair)
        self._spins = _SPINS.get(pair, _SCALAR)
        self._scale = pure_scale(self.lmax)[:, None] ** pair.count("B")
        nodes = 2 * self.lmax + 1
        self._cosine = np.cos(ducc0.misc.GL_thetas(nodes))
        self._quadrature = ducc0.misc.GL_weights(nodes, 1)
        # The chance that a point is seen, given that another at this separation is.
        whole = _extended(mask_spectrum) if pair == "TT" else mask_spectrum  # a smooth taper ends at lmax
        self._overlap = self._correlation(whole[:, None], (0, 0))[:, 0]
        self._even_edges = self.edge_noise
        if pair == "BB" and edges is not None:
            powers = np.column_stack([lowering(self.lmax, steps) ** 2 for steps in (1, 2)])
            even = ((2 * np.arange(self.lmax + 1) + 1) / (4 * np.pi) * mask_spectrum) @ powers
            self._even_edges, self.edge_noise = (
                (4 * powers[:, :1] * slope + bend) / self._scale for slope, bend in (even, edges.T)
            )

    def couple(self, spectra: np.ndarray) -> np.ndarray:
        """Return C_seen for the true `spectra` (l, any)."""
        return self._multiply(spectra * self._scale, self._overlap, self._spins) / self._scale

    def couple_noise(self, noise: np.ndarray, white: np.ndarray) -> np.ndarray:
        """Return the noise power (l, channel) that is seen through the mask, for N = `noise` (l, channel).

            N_seen = white (1 + e) + coupled(N - white) + (N - white)[edge_source] (e - e_even)

        Coupling leaves the `white` part as it is. e is `edge_noise`, and e_even is its value for even noise.
        For EE, the noise has as much B as E. A map's mean is set aside, so l = 0 is not coupled. The result
        is at least N / 10, except that polarisation has no noise of its own below l = 2.
        """
        is_scalar, ell = self.pair == "TT", np.arange(len(noise))[:, None]
        colour = np.where(np.isfinite(noise), noise - white, 0) * (ell >= (1 if is_scalar else 2))
        # Coupling takes the colour as even over the sky, which it is not under the taper's derivatives.
        change = white * self.edge_noise + colour[self.edge_source] * (self.edge_noise - self._even_edges)
        if colour.any():
            spins = _BOTH_PARTS if self.pair == "EE" else self._spins
            change += self._multiply(colour * self._scale, self._overlap, spins) / self._scale - colour
        exists = is_scalar | (ell >= 2)
        return np.where(exists, np.maximum(noise + change, 0.1 * noise), np.maximum(change, 1e-9 * noise))

    def decouple(self, seen: np.ndarray) -> np.ndarray:
        """Return the true spectra for the `seen` ones (l, any): nearly the inverse of `couple`.

            xi = xi_seen (1 + _SOFTENING) / (O + _SOFTENING)

        This alone misses the power that the mask moved above lmax. So the result is coupled again, and what
        it fails to explain is divided in the same way and added, _REFINEMENTS times.
        """
        inverse = (1 + _SOFTENING) / (self._overlap + _SOFTENING)
        spectra = np.zeros_like(seen)
        for step in range(1 + _REFINEMENTS):
            missed = seen - self.couple(spectra) if step else seen
            spectra += self._multiply(missed * self._scale, inverse, self._spins[:1]) / self._scale
        return spectra

    def decorrelate(self, ratio: np.ndarray) -> np.ndarray:
        """Smooth decoupled spectra just enough to make their errors at different l independent.

        `ratio` (l, any) is the spectra over their expected size. Its correlation function is multiplied by
        sqrt(O + _SOFTENING / 2), which applies the square root of the coupling matrix. The result is scaled
        so that a constant stays as it is.
        """
        with_unity = np.column_stack([ratio, np.ones(len(ratio))])
        smoothed = self._multiply(with_unity, np.sqrt(np.maximum(self._overlap + _SOFTENING / 2, 0)), _SCALAR)
        return smoothed[:, :-1] / smoothed[:, -1:]

    def _correlation(self, spectra: np.ndarray, spins: tuple[int, int]) -> np.ndarray:
        """Return xi (angle, any) of `spectra` (l, any), with the Wigner function of these `spins`."""
        weighted = spectra * ((2 * np.arange(len(spectra)) + 1) / (4 * np.pi))[:, None]
        total = np.zeros((len(self._cosine), spectra.shape[1]))
        for part, angles, rows in wigner_d(self._cosine, len(spectra), spins):
            total[angles] += rows.T @ weighted[part]
        return total

    def _multiply(self, spectra: np.ndarray, by_angle: np.ndarray, spins: Spins) -> np.ndarray:
        """Multiply xi by `by_angle` and return to spectra (l, any), averaging over the pairs of `spins`."""
        total = np.zeros(spectra.shape)
        for pair in spins:
            product = self._correlation(spectra, pair) * (by_angle * self._quadrature / len(spins))[:, None]
            for part, angles, rows in wigner_d(self._cosine, len(spectra), pair):
                total[part] += rows @ product[angles]
        return total


def by_pairs(function: Callable[..., np.ndarray], share: slice, *matrices: np.ndarray) -> np.ndarray:
    """Apply a `function` of spectra (l, any) to a `share` of the entries of symmetric matrices.

    The matrices and the result are (l, channel, channel). The other entries of the result are zero, so shares
    that were computed apart add up.
    """
    rows, columns = (indices[share] for indices in np.tril_indices(matrices[0].shape[1]))
    found = np.zeros_like(matrices[0])
    found[:, rows, columns] = found[:, columns, rows] = function(*(own[:, rows, columns] for own in matrices))
    return found


def _extended(spectrum: np.ndarray) -> np.ndarray:
    """Extend a mask's spectrum to 2 lmax as a power law, because the coupling near lmax needs it."""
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
