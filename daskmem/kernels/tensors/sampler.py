"""Integrate over the scatter of the foregrounds' laws, by Markov chain Monte Carlo.

In each band, z of reduction.py has the covariance and the Wishart likelihood

    C = 1 + c u u^T + sum_k (exp(x_k) - SHIFT) (G_k L_k) (G_k L_k)^T
    -2 ln L = n [tr(C^-1 S) + ln det C]

c is the CMB's BB and u is its response. k is dust or synchrotron. The columns of G_k are the ways in which
that law may vary, each with its expected rms. The lower triangular L_k says how it really does vary, and is
the same in all bands. x_k sets the scatter's power, and changes smoothly from band to band.

That power may be a little negative. With few channels it is poorly measured, and a prior that held it
positive would bias r: low on a sky with no scatter, and high on a sky with much.

The CMB's term has rank one. So with F for C without it, p = u^T F^-1 u and q = u^T F^-1 S F^-1 u,

    -2 ln L = n [tr(F^-1 S) + ln det F + ln(1 + c p) - c q / (1 + c p)]

which is least at c = (q - p) / p^2. The CMB's parameters theta give c = fixed + design theta.
"""

import math
from typing import NamedTuple

import numpy as np

from daskmem.kernels.jit import helper, kernel

SHIFT = 1.5
_LEAST_PIVOT = 0.3  # of F. A negative power may not take more than this leaves of the noise
_ACCEPTED = 0.4  # the share of steps at which their sizes aim
_TUNING = (
    (20, 0.3),
    (100, 0.3),
    (200, 0.05),
)  # rounds of so many sweeps, and how fast the sizes change in each


class Problem(NamedTuple):
    """The scatter's parameters are x (2, band), and then the `entries` of L."""

    root: np.ndarray  # (band, row, row), with S = root root^T
    modes: np.ndarray  # n (band)
    cmb: np.ndarray  # u (band, row)
    terms: np.ndarray  # G (band, row, term), of both foregrounds
    foreground: np.ndarray  # k (term)
    entries: np.ndarray  # (entry, 2): their rows and columns. Those on the diagonal are logarithms
    precision: np.ndarray  # (parameter, parameter), of a Gaussian prior
    mean: np.ndarray  # (parameter), of that prior
    basis: np.ndarray  # (band, row, z's row): the rows here are only those that hold more than noise


class Chain(NamedTuple):
    """The first axis is the sweep."""

    scatter: np.ndarray  # (sweep, parameter)
    theta: np.ndarray
    p: np.ndarray  # (sweep, band)
    q: np.ndarray


def sample(problem: Problem, fixed: np.ndarray, design: np.ndarray, sweeps: int) -> Chain:
    """Sample the scatter's parameters, and theta with a flat prior. `design` is (band, theta).

    Each step changes one parameter, or all of one foreground's x. It also moves theta by as much as its best
    value moves, so the two do not hold each other back. The steps' sizes are tuned in earlier sweeps, which
    are dropped. The seed is fixed.
    """
    (bands, free), count, random = design.shape, len(problem.mean), np.random.default_rng(0)
    steps = np.vstack([np.eye(count), np.pad(np.eye(2).repeat(bands, 1), ((0, 0), (0, count - 2 * bands)))])
    band_of = np.where(np.arange(len(steps)) < 2 * bands, np.arange(len(steps)) % bands, -1)
    now = problem.mean.copy(), np.zeros(free), np.full(len(steps) + free, 0.5)
    follow, root, design = np.zeros((free, bands)), np.zeros((free, free)), np.ascontiguousarray(design)
    for length, tuning in (*_TUNING, (sweeps, 0.0)):
        chain = Chain(*(np.empty((length, size)) for size in (count, free, bands, bands)))
        chances = random.normal(size=(length, len(now[2]))), random.exponential(size=(length, len(now[2])))
        _walk(problem, fixed, design, (steps, band_of, follow, root), chances, tuning, now, chain)
        p, q = (np.mean(own[length // 2 :], axis=0) for own in (chain.p, chain.q))
        weight = problem.modes / 2 * (p / np.maximum(q / p, 1)) ** 2  # 1 / the variance of c
        covariance = np.linalg.inv(design.T * weight @ design)
        follow, root = covariance @ (design.T * weight), np.linalg.cholesky(covariance)
    return chain


def mean_covariance(problem: Problem, chain: Chain, fixed: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Return the mean of C (band, row, row) over the `chain`, for all of z's rows."""
    (bands, _, count), (rows, columns), states = problem.terms.shape, problem.entries.T, chain.scatter
    shapes, entries = np.tile(np.eye(count), (len(states), 1, 1)), states[:, 2 * bands :]
    shapes[:, rows, columns] = np.where(rows == columns, np.exp(entries), entries)
    powers = np.exp(states[:, : 2 * bands].reshape(-1, 2, bands))[:, problem.foreground] - SHIFT
    scatter = np.einsum("sik,skb,sjk->bij", shapes, powers, shapes, optimize=True) / len(states)
    cmb = (
        (fixed + design @ chain.theta.mean(axis=0))[:, None, None]
        * problem.cmb[:, :, None]
        * problem.cmb[:, None]
    )
    sky = cmb + problem.terms @ scatter @ problem.terms.mT
    return np.eye(problem.basis.shape[2]) + problem.basis.mT @ sky @ problem.basis


@helper
def _shape_of(problem: Problem, state: np.ndarray, shape: np.ndarray) -> None:
    """Write L (term, term)."""
    for entry in range(len(problem.entries)):
        i, j, value = (
            problem.entries[entry, 0],
            problem.entries[entry, 1],
            state[2 * len(problem.modes) + entry],
        )
        shape[i, j] = math.exp(value) if i == j else value


@helper
def _without_cmb(
    problem: Problem, band: int, state: np.ndarray, shape: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """Write tr(F^-1 S) + ln det F, p and q to `out`."""
    terms, root, (rows, count) = problem.terms[band], problem.root[band], problem.terms.shape[1:]
    scatter, weighted, lower, solved = work[0], work[1], work[2], work[3]
    powers = math.exp(state[band]) - SHIFT, math.exp(state[len(problem.modes) + band]) - SHIFT
    for i in range(rows):
        for j in range(count):
            value = 0.0
            for k in range(j, count):
                value += terms[i, k] * shape[k, j]
            scatter[i, j], weighted[i, j] = value, value * powers[problem.foreground[j]]
    determinant = 1.0
    for i in range(
        rows
    ):  # Cholesky's factor of F, with its diagonal inverted, applied to the root of S and to u
        for j in range(i + 1):
            value = 1.0 if i == j else 0.0
            for k in range(count):
                value += scatter[i, k] * weighted[j, k]
            for k in range(j):
                value -= lower[i, k] * lower[j, k]
            if j == i and value < _LEAST_PIVOT:
                out[0] = np.inf
                return
            lower[i, j] = value * lower[j, j] if j < i else 1.0 / math.sqrt(value)
        determinant *= lower[i, i]
        for j in range(rows + 1):
            value = root[i, j] if j < rows else problem.cmb[band, i]
            for k in range(i):
                value -= lower[i, k] * solved[k, j]
            solved[i, j] = value * lower[i, i]
    out[0], out[1], out[2] = -2.0 * math.log(determinant), 0.0, 0.0
    for j in range(rows):
        along = 0.0
        for i in range(rows):
            out[0] += solved[i, j] ** 2
            along += solved[i, j] * solved[i, rows]
        out[1] += solved[j, rows] ** 2
        out[2] += along**2


@helper
def _misfit(
    modes: np.ndarray, fixed: np.ndarray, design: np.ndarray, theta: np.ndarray, parts: np.ndarray
) -> float:
    """Return -ln L, from each band's three `parts`."""
    total = 0.0
    for band in range(len(modes)):
        power, rest, p, q = fixed[band], parts[band, 0], parts[band, 1], parts[band, 2]
        for k in range(len(theta)):
            power += design[band, k] * theta[k]
        growth = 1.0 + power * p
        if growth <= 0.0:
            return np.inf
        total += 0.5 * modes[band] * (rest + math.log(growth) - (1.0 - 1.0 / growth) * q / p)
    return total


@kernel
def _walk(
    problem: Problem,
    fixed: np.ndarray,
    design: np.ndarray,
    moves: tuple,
    chances: tuple,
    tuning: float,
    now: tuple,
    chain: Chain,
) -> None:
    """Take Metropolis steps. The state, theta and the steps' sizes in `now` are changed in place.

    Move -1 changes nothing, and only finds the misfit at the start.
    """
    (steps, band_of, follow, root), (normal, exponential), (state, theta, sizes) = moves, chances, now
    bands, rows, count = problem.terms.shape
    shape, work = np.eye(count), np.zeros((4, rows, max(rows + 1, count)))
    parts, tried_parts, tried, tried_theta = (
        np.ones((bands, 3)),
        np.ones((bands, 3)),
        state.copy(),
        theta.copy(),
    )
    misfit = np.inf
    for sweep in range(len(normal)):
        for move in range(-1 if sweep == 0 else 0, len(sizes)):
            step, is_scatter, prior = (
                sizes[move] * normal[sweep, move] * (move >= 0),
                0 <= move < len(steps),
                0.0,
            )
            for i in range(len(state)):
                tried[i] = state[i] + step * steps[move, i] if is_scatter else state[i]
            for i in range(len(state)):
                if tried[i] != state[i]:
                    for j in range(len(state)):
                        middle = 0.5 * (tried[j] + state[j]) - problem.mean[j]
                        prior += (tried[i] - state[i]) * problem.precision[i, j] * middle
            for k in range(len(theta)):
                tried_theta[k] = theta[k] + (step * root[k, move - len(steps)] if move >= len(steps) else 0.0)
            _shape_of(problem, tried, shape)
            for band in range(bands):
                old, new = parts[band], tried_parts[band]
                new[0], new[1], new[2] = old[0], old[1], old[2]
                if move < 0 or (is_scatter and band_of[move] in (-1, band)):
                    _without_cmb(problem, band, tried, shape, work, new)
                    change = (new[2] - new[1]) / new[1] ** 2 - (old[2] - old[1]) / old[1] ** 2
                    for k in range(len(theta) if is_scatter else 0):
                        tried_theta[k] += follow[k, band] * change
            tried_misfit = _misfit(problem.modes, fixed, design, tried_theta, tried_parts)
            accepted = tried_misfit + prior - misfit < exponential[sweep, move]
            if accepted:
                misfit, parts, tried_parts = tried_misfit, tried_parts, parts
                for i in range(len(state)):
                    state[i] = tried[i]
                for k in range(len(theta)):
                    theta[k] = tried_theta[k]
            sizes[move] *= math.exp(tuning * (accepted - _ACCEPTED))
        for i in range(len(state)):
            chain.scatter[sweep, i] = state[i]
        for k in range(len(theta)):
            chain.theta[sweep, k] = theta[k]
        for band in range(bands):
            chain.p[sweep, band], chain.q[sweep, band] = parts[band, 1], parts[band, 2]
