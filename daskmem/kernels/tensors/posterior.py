"""The posterior of r and of the CMB's bandpowers, with the foregrounds integrated out.

The priors are on the symbols of sampler.py. A power of 1 is the scatter that sky/polarised_laws.py describes.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from daskmem.kernels.linear import prior_factor
from daskmem.kernels.tensors import sampler
from daskmem.kernels.tensors.binning import Bands
from daskmem.kernels.tensors.reduction import Reduced, law_misfit, scatter_terms

_TERMS = (4, 3)  # of dust and of synchrotron
_USUAL_POWER = 2.0
# The rms of x: what all bands share, a drift that lasts so far in ln l, and each band's own.
_SHARED, _DRIFT, _DRIFT_REACH, _OWN = 0.8, 0.2, 1.5, 0.1
# The entries of L below its diagonal have this rms, and the logarithms of those on it this mean and rms.
_BELOW, _ON_DIAGONAL = 1.5, (-0.3, 1.0)
_SWEEPS, _SWEEPS_FOR_BANDS = 1500, 600
POINTS, _REACH = 301, 7  # of the grid of r, and the posterior's widths that it covers on each side


class Posterior(NamedTuple):
    r: np.ndarray  # (point), evenly spaced
    density: np.ndarray  # (point), with r free to be negative
    upper_95: float  # for r >= 0
    amplitudes: np.ndarray  # (sweep, theta): r, and any fitted amplitude of lensing
    covariance: np.ndarray  # C (band, row, row), as a mean over the posterior

    @property
    def value(self) -> float:
        return float(np.average(self.r, weights=self.density))

    @property
    def sigma(self) -> float:
        return float(np.average((self.r - self.value) ** 2, weights=self.density) ** 0.5)


def fit_mean_laws(bands: Bands, laws: Callable[[np.ndarray], np.ndarray], prior: np.ndarray) -> np.ndarray:
    """Return the parameters of the `laws` that leave least. `prior` (parameter, 2) is their mean and rms."""
    from scipy.optimize import minimize  # slow to import

    def cost(x: np.ndarray) -> float:
        return law_misfit(bands, laws(prior[:, 0] + x * prior[:, 1])) + x @ x

    best = minimize(
        cost, np.zeros(len(prior)), method="L-BFGS-B", jac="3-point", bounds=[(-4, 4)] * len(prior)
    ).x
    # Rounding in the maps must not change them, or the chain would take another path.
    return (prior[:, 0] + (20 * best).round() / 20 * prior[:, 1]).round(6)


def scatter_problem(data: Reduced, departures: Sequence[np.ndarray]) -> sampler.Problem:
    """Set up the sampler for the `departures` of dust and of synchrotron, each (channel, draw)."""
    from scipy.linalg import block_diag  # slow to import

    each = [scatter_terms(data, own, count) for own, count in zip(departures, _TERMS, strict=True)]
    foreground = np.repeat([0, 1], [own.shape[2] for own in each])
    terms = np.concatenate(each, axis=2) * np.sqrt(data.power[:, None, foreground])
    rows, columns = np.nonzero(np.tril(np.equal.outer(foreground, foreground)))
    entries = np.column_stack([rows, columns])[rows != np.searchsorted(foreground, foreground[rows])]
    is_diagonal, apart = entries[:, 0] == entries[:, 1], np.abs(np.log(data.ell / data.ell[:, None]))
    by_band = _SHARED**2 + _DRIFT**2 * np.exp(-apart / _DRIFT_REACH) + _OWN**2 * np.eye(len(apart))
    covariance = block_diag(by_band, by_band, np.diag(np.where(is_diagonal, _ON_DIAGONAL[1], _BELOW) ** 2))
    mean = np.r_[np.full(2 * len(apart), np.log(_USUAL_POWER + sampler.SHIFT)), _ON_DIAGONAL[0] * is_diagonal]
    cmb = data.rows.sum(axis=2, keepdims=True)
    basis = np.linalg.qr(np.concatenate([cmb, terms], axis=2))[0].mT  # all other rows hold noise alone
    arrays = prior_factor(basis @ data.spectra @ basis.mT), data.modes, (basis @ cmb)[:, :, 0], basis @ terms
    rest = foreground, entries, np.linalg.inv(covariance), mean, basis
    return sampler.Problem(*map(np.ascontiguousarray, (*arrays, *rest)))


def r_posterior(problem: sampler.Problem, fixed: np.ndarray, design: np.ndarray) -> Posterior:
    """For the CMB's BB `fixed` (band) + `design` (band, theta) theta, where theta begins with r.

    The density is the mean over the chain of r's exact distribution given all else, and so is smooth.
    """
    chain = sampler.sample(problem, fixed, design, _SWEEPS)
    others = fixed + chain.theta[::3, 1:] @ design[:, 1:].T
    p, q = chain.p[::3], chain.q[::3]

    def conditionals(r: np.ndarray) -> np.ndarray:
        """ln P (sweep, point), up to a constant for each sweep."""
        total = np.zeros((len(p), len(r)))
        for band, modes in enumerate(problem.modes):
            growth = np.maximum(1 + (others[:, band, None] + r * design[band, 0]) * p[:, band, None], 1e-6)
            total -= modes / 2 * (np.log(growth) + (q / p)[:, band, None] / growth)
        return total

    low, mean, high = np.quantile(chain.theta[:, 0], [0.001, 0.5, 0.999])
    width = chain.theta[:, 0].std()
    r = np.linspace(min(mean - _REACH * width, low), max(mean + _REACH * width, high), POINTS)
    top = (logs := conditionals(r)).max(axis=1, keepdims=True)
    scale = top + np.log(np.exp(logs - top).sum(axis=1, keepdims=True))
    density = np.exp(logs - scale).mean(axis=0) / (r[1] - r[0])

    positive = np.linspace(0, max(r[-1], 4 * width), POINTS)
    tail = np.exp((logs := conditionals(positive) - scale) - logs.max()).mean(axis=0)
    below = np.cumsum(np.r_[0, tail[1:] + tail[:-1]])
    limit = float(np.interp(0.95 * below[-1], below, positive))
    return Posterior(r, density, limit, chain.theta, sampler.mean_covariance(problem, chain, fixed, design))


def cmb_bandpowers(problem: sampler.Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return the CMB's BB (band) with each band free, and the covariance (band, band) of that.

    The values are the mean over the foregrounds of the likeliest power. With few modes, the posterior's own
    mean would be too high.
    """
    count = len(problem.modes)
    chain = sampler.sample(problem, np.zeros(count), np.eye(count), _SWEEPS_FOR_BANDS)
    best = (chain.q - chain.p) / chain.p**2
    chance = 2 / problem.modes * np.mean((np.maximum(chain.q, chain.p) / chain.p**2) ** 2, axis=0)
    return best.mean(axis=0), np.atleast_2d(np.cov(best.T)) + np.diag(chance)
