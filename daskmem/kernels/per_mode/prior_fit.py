"""Fit the prior C_l to the channels' cross-spectra D_l, in bins of l.

In a bin, C_l = T_l B T_l. The diagonal T_l (field) is a fixed shape in l, given by `Block`. The matrix B
(field, field) is constant in the bin and block diagonal. It minimises

    1/2 sum_l n_l [tr(Sigma_l^-1 D_l) + ln det Sigma_l] + 1/2 sum_blocks sum_i (ln lambda_i)^2 / v
    Sigma_l = R_l (C_l + C_fixed,l) R_l^T + N_l

The first term is minus the log likelihood of Gaussian fields. C_fixed holds the priors that are given, and
the other symbols are in kernels/__init__.py.

The second term ties B to that of the bin below. The lambda_i are the eigenvalues of B_below^-1 B in a block,
which do not depend on units, and v is the variance allowed to their logarithms. Without this term the fit
fails at high l, where fewer channels have signal than there are fields, and the Galactic block absorbs the
CMB. With it, the data decide where they can, and elsewhere the power law continues.

The fit is the project's own (docs/method.md, "Fitted priors").
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from daskmem.kernels.linear import inverse_root, whiten, whiten_spectra
from daskmem.kernels.sphere.modes import Span

_BIN_WIDTH = 0.04  # in log l
_BIN_LIMITS = (4, 40)
_MAX_STEPS = 60
_TOLERANCE = 1e-3  # in log likelihood
_SAMPLE_SCATTER = 30.0  # variance of log C between bins, times a bin's modes; generous, as no sky is Gaussian


@dataclass(frozen=True)
class Block:
    """Fields that may be correlated with each other, but not with any other field.

    Their shape is T_l^2 = (l + 1/2)^slope template_l from l = lmin on, and zero below.
    """

    fields: tuple[int, ...]
    slope: float  # C_l goes as l^slope within a bin, and where the data do not constrain it
    wander: float  # rms change of log C that is expected over an e-fold in l
    lmin: int = 0
    template: np.ndarray | None = None  # (l): a shape that multiplies that power law


def bins(lmax: int) -> list[Span]:
    """Return the bins of l. The first holds the monopole and the dipole.

    Each holds an even number of multipoles, save perhaps the last, because a Galactic plane has more power at
    even l.
    """
    edges = [0, 2]
    while edges[-1] <= lmax:
        edges.append(edges[-1] + 2 * int(np.clip(_BIN_WIDTH * edges[-1], *_BIN_LIMITS) / 2))
    edges[-1] = lmax + 1
    return list(pairwise(edges))


def fit_prior(
    spectra: np.ndarray,
    noise: np.ndarray,
    response: np.ndarray,
    fixed_factor: np.ndarray,
    blocks: Sequence[Block],
    sky_fraction: float,
) -> np.ndarray:
    """Return the fitted C (l, field, field) of the fields in `blocks`, with zeros for the others.

    `spectra` is D, `noise` is N, `response` is R and `sky_fraction` is f_sky. `fixed_factor`
    (l, field, field) is L for the fields whose prior is given. For the bin start <= l < stop,

        v = wander^2 ln(stop / start) + _SAMPLE_SCATTER / sum_l n_l

    The first two bins are instead tied loosely, with v = 100, to the most power that the data allow.
    """
    response, spectra = whiten(response, noise), whiten_spectra(spectra, noise)
    size = response.shape[2]
    covariance = np.zeros((len(response), size, size))
    if not blocks:
        return covariance
    ell = np.arange(len(response))
    modes = (2 * ell + 1) * sky_fraction
    shape = np.zeros((len(ell), size))  # rms of each field, up to the bin's factor
    for block in blocks:
        power = (ell + 0.5) ** block.slope * (1 if block.template is None else block.template)
        shape[block.lmin :, block.fields] = np.sqrt(power[block.lmin :, None])
    fixed_gain = (response @ fixed_factor)[:, :, fixed_factor.any(axis=(0, 1))]
    directions = _directions(blocks, size)

    factor = np.zeros((size, size))
    for start, stop in bins(len(ell) - 1):
        part = slice(start, stop)
        free_gain = response[part] * shape[part, None, :]
        if start <= 2:
            # Offsets and the solar dipole say nothing of the multipoles above them: start afresh.
            factor, variance = _ceiling(spectra[part], free_gain, blocks), np.full(len(blocks), 100.0)
        else:
            variance = np.array([block.wander**2 for block in blocks]) * np.log(stop / start)
            variance += _SAMPLE_SCATTER / modes[part].sum()
        likelihood = _Likelihood(spectra[part], modes[part], free_gain, fixed_gain[part])
        factor = _fit_bin(likelihood, factor, directions, _stiffness(blocks, variance, size))
        scaled = shape[part, :, None] * factor
        covariance[part] = scaled @ scaled.mT
    return covariance


def _ceiling(spectra: np.ndarray, gain: np.ndarray, blocks: Sequence[Block]) -> np.ndarray:
    """A diagonal factor that gives each field the most power that every channel leaves room for."""
    power = np.maximum(np.einsum("lff->f", spectra), len(spectra))
    strength = np.max(np.sum(gain**2, axis=0) / power[:, None], axis=0)
    return np.diag(np.where(strength > 0, strength, 1) ** -0.5)


def _directions(blocks: Sequence[Block], size: int) -> np.ndarray:
    """An orthonormal basis (direction, field, field) of the symmetric matrices with these blocks."""
    pairs = [(i, j) for block in blocks for i in block.fields for j in block.fields if j <= i]
    basis = np.zeros((len(pairs), size, size))
    for direction, (i, j) in zip(basis, pairs, strict=True):
        direction[i, j] = direction[j, i] = 1 if i == j else 0.5**0.5
    return basis


def _stiffness(blocks: Sequence[Block], variance: np.ndarray, size: int) -> np.ndarray:
    """Return the penalty's strength 1 / v (field, field) on each entry of the matrix logarithm."""
    stiffness = np.zeros((size, size))
    for block, value in zip(blocks, variance, strict=True):
        stiffness[np.ix_(block.fields, block.fields)] = 1 / value
    return stiffness


def _apply(function: Callable[[np.ndarray], np.ndarray], matrix: np.ndarray) -> np.ndarray:
    """Return a function of a symmetric matrix, by applying it to the eigenvalues."""
    values, axes = np.linalg.eigh(matrix)
    return (axes * function(values)) @ axes.T


@dataclass(frozen=True)
class _Likelihood:
    """The likelihood of one bin, in units of the noise.

    `spectra` is D and `modes` is n_l. `free_gain` is R T and `fixed_gain` is R L_fixed, both
    (l, channel, any).
    """

    spectra: np.ndarray
    modes: np.ndarray
    free_gain: np.ndarray
    fixed_gain: np.ndarray

    def at(self, factor: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return minus the log likelihood at B = K K^T, minus its gradient, and the information by l.

        K is `factor` (field, field). The gradient is in X, at X = 0, for B = K (1 + X) K^T. With A = R T K,

            -gradient = 1/2 sum_l n_l A^T Sigma^-1 (D - Sigma) Sigma^-1 A,    information_l = A^T Sigma^-1 A
        """
        projection, root = inverse_root(np.concatenate([self.free_gain @ factor, self.fixed_gain], axis=2))
        projection = projection[:, : len(factor)]
        ratio = root.mT @ self.spectra @ root
        by_l = np.einsum("lff->l", ratio) - 2 * np.log(np.abs(np.einsum("lff->lf", root))).sum(axis=1)
        information = projection @ projection.mT
        downhill = np.tensordot(self.modes / 2, projection @ ratio @ projection.mT - information, 1)
        return float(self.modes @ by_l / 2), downhill, information


def _fit_bin(
    likelihood: _Likelihood, below: np.ndarray, directions: np.ndarray, stiffness: np.ndarray
) -> np.ndarray:
    """Return the bin's factor K, with B = K K^T, by Fisher scoring from the factor of the bin `below`."""
    size, flat = len(below), directions.reshape(len(directions), -1)
    inside = (stiffness > 0) | np.eye(size, dtype=bool)

    def evaluate(change: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        cost, downhill, information = likelihood.at(below @ change)
        distance = _apply(lambda values: np.log(np.maximum(values, 1e-300)), change.T @ change)
        return cost + np.sum(stiffness * distance**2) / 2, downhill - stiffness * distance, information

    change = np.eye(size)
    cost, downhill, information = evaluate(change)
    for _ in range(_MAX_STEPS):
        rows = information.reshape(len(information), -1)
        products = ((rows.T * likelihood.modes / 2) @ rows).reshape((size,) * 4)
        fisher = products.transpose(0, 2, 1, 3).reshape(size**2, -1) + np.diag(stiffness.ravel())
        gradient = flat @ downhill.ravel()
        step = np.linalg.solve(flat @ fisher @ flat.T, gradient)
        if step @ gradient < _TOLERANCE:
            break
        for length in 0.5 ** np.arange(8):
            trial = change @ (inside * _apply(_root_of_growth, np.tensordot(length * step, directions, 1)))
            if (outcome := evaluate(trial))[0] < cost:
                break
        else:
            break
        change, (cost, downhill, information) = trial, outcome
    return below @ change


def _root_of_growth(x: np.ndarray) -> np.ndarray:
    """sqrt(1 + x), eased below x = -1/2 so that a step can neither cross zero nor fall very far."""
    return np.sqrt(np.where(x > -0.5, 1 + x, 0.5 * np.exp(2 * np.clip(x, -2, -0.5) + 1)))
