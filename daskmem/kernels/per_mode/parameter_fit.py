"""Fit spectral parameters that hold for the whole sky, such as the dust's index, to the cross-spectra.

The fields are left free in every mode. The slope of the log likelihood in a parameter p_k, its score, is then
the correlation of that parameter's field with the part of the data that no field explains. The fit finds the
zero of

    score_k = sum_(l >= 2) n_l t_k^T (D - 1) v_k,    t_k = (1 - Q Q^T) dr_k / dp_k

Everything is whitened, so that the noise and the fields with a given prior together have unit covariance. r_k
(l, channel) is the field's column of R, and the orthonormal columns of Q span those of the free fields. v_k
(l, channel) is the Wiener filter for the field. It is used so that modes which hold only noise add no
scatter. The other symbols are in kernels/__init__.py.

A parameter may also vary over the sky. Its first moment is then a field too: the amplitude times the
parameter's departure (Stolyarov et al. 2005, eq. 14). That field is left out of Q for its own parameter. The
fit itself is the project's own (docs/method.md, "Fitted parameters").
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmem.kernels.linear import inverse_root, whiten, whiten_spectra

_PRIOR_SPREADS = 10  # a wide prior about the start, which only keeps what is not measured from running off
_MAX_STEPS, _TOLERANCE = 60, 0.01  # the last step, in standard errors
_BIN_RATIO, _DETECTION = 1.3, 4.0
_FALSE_ALARMS = 1e-3  # the chance of finding that octaves of l disagree when they do not


class Unknown(NamedTuple):
    """One parameter to fit. `start`, `spread` and `limits` are in its own unit.

    `amplitude` is the index of its field, and `moment` that of the field's first moment in this parameter, if
    there is one. `noisiness` (channel) is the noise variance where the field is bright, over its mean.
    """

    start: float
    spread: float  # by how much it typically varies
    limits: tuple[float, float]
    amplitude: int
    moment: int | None
    noisiness: np.ndarray


class Fit(NamedTuple):
    """The fitted values and their standard errors, all (parameter). One not `measured` stays at its start."""

    value: np.ndarray
    sigma: np.ndarray
    measured: np.ndarray
    ran_off: np.ndarray  # to a limit, which is why it is not measured
    converged: bool


# From the parameters to the mixing matrix (channel, field), and its amplitudes' slopes (channel, parameter).
Mixing = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Data:
    """What the fit is given: D is `spectra`, N is `noise`, and `windows` is (l, channel).

    `free` lists the fields that are left free. The others count as noise, and `fixed_factor`
    (l, field, field) is their L.
    """

    spectra: np.ndarray
    noise: np.ndarray
    windows: np.ndarray
    fixed_factor: np.ndarray
    free: list[int]
    sky_fraction: float
    gain_errors: np.ndarray  # (channel, any), each a way in which the gains may be off by one sigma


def fit_parameters(data: Data, mixing: Mixing, unknowns: list[Unknown]) -> Fit:
    """Fit the `unknowns`, leaving at its start any that the data do not measure.

    A parameter is not measured if its error reaches its spread, or if it ends at a limit. The worst such
    parameter is fixed, and the fit is repeated for the others.
    """
    start, spread = (np.array([unknown[i] for unknown in unknowns]) for i in (0, 1))
    measured, sigma = np.ones(len(unknowns), bool), np.zeros(len(unknowns))
    ran_off = ~measured
    while True:
        value, found, converged = _solve(data, mixing, unknowns, measured)
        sigma[measured] = found
        at_a_limit = np.array([own in unknown.limits for own, unknown in zip(value, unknowns, strict=True)])
        doubt = np.where(measured, sigma / spread + _PRIOR_SPREADS * at_a_limit, 0)
        if doubt.max() < 1:
            return Fit(value, sigma, measured, ran_off, converged)
        worst = doubt.argmax()
        ran_off[worst] = at_a_limit[worst]
        measured[worst], sigma[worst] = False, max(sigma[worst], spread[worst])
        if not measured.any():
            return Fit(start, sigma, measured, ran_off, True)


def _solve(
    data: Data, mixing: Mixing, unknowns: list[Unknown], moving: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Find the zero of the scores by Newton's method, for the parameters marked as `moving`.

        step = (J + P)^-1 (score - P x),    covariance = (J + P)^-1 (V + P) (J + P)^-T

    x is the parameters' distance from their start, in units of their spreads. J and V (parameter, parameter)
    are from `_terms`, and P = 1 / _PRIOR_SPREADS^2 is the prior's precision. Return all the values, the
    errors of those that move, and whether the steps converged.
    """
    value, spreads = (np.array([unknown[i] for unknown in unknowns]) for i in (0, 1))
    start, spread, limits = value[moving], spreads[moving], np.array([u.limits for u in unknowns])[moving]
    prior, reach, before = np.eye(len(start)) / _PRIOR_SPREADS**2, 1.0, np.zeros(len(start))
    for _ in range(_MAX_STEPS):
        matrix, slopes = mixing(value)
        scores, by_value, scatters, by_gain = (
            term[:, moving] for term in _terms(data, matrix, slopes * spreads, unknowns)
        )
        scatters = scatters[..., moving]
        score, jacobian, scatter = (term.sum(axis=0) for term in (scores, by_value[..., moving], scatters))
        inverse = np.linalg.pinv(jacobian + prior, 1e-18)
        step = inverse @ (score - prior @ ((value[moving] - start) / spread))
        sigma = np.sqrt(np.abs(np.diag(inverse @ (scatter + prior) @ inverse.T)))
        if converged := bool(np.all(np.abs(step) < np.maximum(_TOLERANCE * sigma, 1e-7))):
            break
        reach = (
            reach / 2 if step @ before < -0.5 * before @ before else min(1.5 * reach, 1)
        )  # shorten the steps if they oscillate
        before = step * min(1, reach / np.abs(step).max())
        value[moving] = np.clip(value[moving] + spread * before, *limits.T)
    sigma *= _disagreement(scores, scatters, prior)
    # Those that stay at their start may be off by a spread, as the gains may by their errors.
    doubts = np.concatenate([by_value[..., ~moving], by_gain], axis=2).sum(axis=0)
    return value, spread * np.hypot(sigma, np.linalg.norm(inverse @ doubts, axis=1)), converged


def _terms(
    data: Data, mixing: np.ndarray, slopes: np.ndarray, unknowns: list[Unknown]
) -> tuple[np.ndarray, ...]:
    """Return, by l from 2, the terms of the score, of J, of V, and of the score's slope in the gains.

    J is minus the score's expected slope in the parameters, and V is the score's covariance:

        J_kj = sum_l n_l (t_k . dr_j / dp_j) u_j^T (D - 1) v_k
        V_kj = sum_l n_l [(t'_k . t'_j) v_k^T D v_j + (v_k . t_j) (v_j . t_k)]

    u_j is the least-squares filter for the field of parameter j, and t' is t times sqrt(`noisiness`).
    `mixing` is (channel, field), and `slopes` (channel, parameter) are the derivatives of its columns.
    """
    windows, noise, free = data.windows[2:, :, None], data.noise[2:], data.free
    response = whiten(windows * mixing, noise)
    to_white = inverse_root(response @ data.fixed_factor[2:])[1].mT
    spectra = to_white @ whiten_spectra(data.spectra[2:], noise) @ to_white.mT
    response, slopes = to_white @ response[:, :, free], to_white @ whiten(windows * slopes, noise)
    modes, signal = (2 * np.arange(2, len(data.noise)) + 1) * data.sky_fraction, spectra - np.eye(len(mixing))

    basis, to_fields = _orthonormal(response)
    rows = [free.index(unknown.amplitude) for unknown in unknowns]
    plain = to_fields[:, rows] @ basis.mT
    wiener = to_fields[:, rows] @ _signal_share(basis.mT @ spectra @ basis, modes) @ basis.mT
    wiener *= _is_seen(plain, spectra, modes)[:, :, None]
    # A first moment would absorb any change in its own parameter, so it is left out of that parameter's Q.
    along = slopes - basis @ (basis.mT @ slopes)
    for i, unknown in enumerate(unknowns):
        if unknown.moment in free:
            others = _orthonormal(np.delete(response, free.index(unknown.moment), axis=2))[0]
            along[:, :, i] = (slopes - others @ (others.mT @ slopes))[:, :, i]

    with_field, crossed = signal @ wiener.mT, wiener @ along
    noisy = along * np.sqrt([unknown.noisiness for unknown in unknowns]).T
    terms = (
        np.sum(along * with_field, axis=1),
        (along.mT @ slopes) * (plain @ with_field).mT,
        (noisy.mT @ noisy) * (wiener @ spectra @ wiener.mT) + crossed * crossed.mT,
        ((to_white.mT @ along) * np.linalg.solve(to_white, with_field)).mT @ data.gain_errors,
    )
    return tuple((term.T * modes).T for term in terms)


def _orthonormal(response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Q (l, channel, field), which spans the columns of `response`, and X with X Q^T their inverse.

    X is (l, field, field), and the inverse is the least-squares one. This Q changes smoothly with l, so
    spectra in its basis can be averaged over a bin.
    """
    size = np.linalg.norm(response, axis=1, keepdims=True) + 1e-300
    left, values, right = np.linalg.svd(response / size, full_matrices=False)
    kept = (values > 1e-9)[:, None]
    return (left * kept) @ right, (right.mT * kept / np.maximum(values, 1e-9)[:, None]) @ right / size.mT


def _signal_share(spectra: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Return the Wiener filter (l, k, k) for whitened `spectra` (l, k, k), averaged in bins of l.

    Along an eigenvector with the eigenvalue lambda, the filter is

        max(1 - t / lambda, 0),    t = [1 + (sqrt(k) + _DETECTION) / sqrt(n)]^2

    n is the bin's sum of `modes` (l). Noise alone seldom reaches t, so what is not detected is left out.
    """
    share = np.zeros_like(spectra)
    for part in _bins(len(modes), _BIN_RATIO):
        values, axes = np.linalg.eigh(np.average(spectra[part], axis=0, weights=modes[part]))
        chance = (1 + (np.sqrt(len(values)) + _DETECTION) / np.sqrt(modes[part].sum())) ** 2
        share[part] = (axes * (1 - chance / np.maximum(values, chance))) @ axes.T
    return share


def _is_seen(filters: np.ndarray, spectra: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Return how surely (l, filter) each filter's output stands above the noise, in bins of l.

        clip((sqrt(r) - 1) sqrt(2 n) / _DETECTION - 1, 0, 1)

    r is the output's power over that of its noise, and n is the bin's sum of `modes` (l). Where this is zero,
    a field's estimate is only the noise that happens to follow some brighter field.
    """
    noise = np.sum(filters**2, axis=2)
    ratio = np.sum((filters @ spectra) * filters, axis=2) / np.where(noise > 0, noise, np.inf)
    seen = np.zeros_like(ratio)
    for part in _bins(len(modes), _BIN_RATIO):
        rms = np.sqrt(np.abs(np.average(ratio[part], axis=0, weights=modes[part])))
        seen[part] = np.clip((rms - 1) * np.sqrt(2 * modes[part].sum()) / _DETECTION - 1, 0, 1)
    return seen


def _bins(count: int, ratio: float) -> list[slice]:
    edges = [0]
    while edges[-1] < count:
        edges.append(max(edges[-1] + 4, round(ratio * edges[-1])))
    return [slice(*pair) for pair in pairwise(edges)]


def _disagreement(score: np.ndarray, scatter: np.ndarray, prior: np.ndarray) -> float:
    """Return the factor on the errors if octaves of l prefer different values, as under a wrong model.

        factor = sqrt(chi^2 / nu),    chi^2 = sum_octaves score^T (V + P)^-1 score

    V is `scatter`, P is `prior`, and nu = (octaves - 1) x parameters. The factor is 1 unless chi^2 is
    significantly high.
    """
    from scipy.special import chdtri  # slow to import, and most runs do not need it

    parts = _bins(len(score), 2)
    chi2 = sum(
        (own := score[part].sum(axis=0)) @ np.linalg.pinv(scatter[part].sum(axis=0) + prior, 1e-15) @ own
        for part in parts
    )
    freedom = (len(parts) - 1) * len(prior)
    return float(np.sqrt(chi2 / freedom)) if freedom and chi2 > chdtri(freedom, _FALSE_ALARMS) else 1.0
