import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize
from toy import random_alm

import daskmem
from daskmem.kernels.linear import prior_factor
from daskmem.kernels.per_mode import mem
from daskmem.kernels.per_mode.entropy import Penalty
from daskmem.kernels.per_mode.evidence import evidence_alpha

pytestmark = pytest.mark.quick


def scipy_minimum(d, w, gain, alpha):
    """Of chi^2 - alpha S for one real problem, with m = 1."""

    def objective(h):
        entropy = np.sum(np.hypot(h, 2) - 2 - h * np.arcsinh(h / 2))
        return w @ (d - gain @ h) ** 2 - alpha * entropy

    def gradient(h):
        return -2 * gain.T @ (w * (d - gain @ h)) + alpha * np.arcsinh(h / 2)

    def hessian(h):
        return 2 * gain.T @ (w[:, None] * gain) + np.diag(alpha / np.hypot(h, 2))

    options = {"maxiter": 5000, "max_trust_radius": 1e9}
    rough = optimize.minimize(
        objective, np.zeros(gain.shape[1]), jac=gradient, hess=hessian, method="trust-exact", options=options
    )
    return optimize.root(gradient, rough.x, jac=hessian, tol=1e-14).x


def problem(seed, channels, fields, lmax=3, rank=None, brightness=1.0):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(lmax + 1, fields, rank or fields))
    data = brightness * random_alm(rng, lmax, channels)
    return data, rng.lognormal(size=data.shape), rng.normal(size=(lmax + 1, channels, fields)), root @ root.mT


def wiener(data, weights, response, prior):
    ell = hp.Alm.getlm(len(prior) - 1)[0]
    r, c = response[ell], prior[ell]
    covariance = r @ c @ r.mT + np.eye(len(data)) / weights.T[:, :, None]
    return (c @ r.mT @ np.linalg.solve(covariance, data.T[:, :, None]))[:, :, 0].T


@given(
    st.integers(0, 99),
    st.integers(1, 9),
    st.integers(1, 8),
    st.sampled_from([0.01, 1, 100, 1e5]),
    st.booleans(),
    st.sampled_from([0.05, 4, 80]),
)
def test_mem_equals_a_scipy_minimisation(seed, channels, fields, brightness, singular, alpha):
    data, weights, response, prior = problem(
        seed, channels, fields, 2, max(fields // 2, 1) if singular else None, brightness
    )
    weights[0, ::2] = weights[:, -1] = 0
    found = daskmem.solve_modes(data, weights, response, prior, alpha=alpha).compute()
    for mode, (ell, m) in enumerate(zip(*hp.Alm.getlm(2), strict=True)):
        rms = np.sqrt(np.diag(prior[ell]))
        values, axes = linalg.eigh(prior[ell] / np.outer(rms, rms))
        factor = rms[:, None] * (axes * np.sqrt(np.where(values > 1e-13, values, 0))) @ axes.T
        d, stretch = data[:, mode], 1 if m else np.sqrt(2)
        parts = [
            scipy_minimum(part / stretch, weights[:, mode], response[ell] @ factor, alpha)
            for part in (d.real, d.imag)
        ]
        expected = stretch * factor @ (parts[0] + 1j * parts[1])
        np.testing.assert_allclose(
            found[:, mode], expected, rtol=0, atol=1e-8 * np.abs(expected).max() + 1e-12
        )


def test_wiener_is_the_closed_form():
    given = problem(1, 5, 4, lmax=20, rank=3, brightness=30)
    np.testing.assert_allclose(
        daskmem.solve_modes(*given, method="wiener", block=7), wiener(*given), rtol=0, atol=3e-11
    )


def test_mem_tends_to_wiener_as_the_level_grows():
    data, weights, response, prior = problem(2, 5, 4, lmax=10, brightness=10)
    (ell, m), factor, expected = hp.Alm.getlm(10), prior_factor(prior), wiener(data, weights, response, prior)
    gaps = [
        np.abs(
            mem.solve(data, weights, ell, m == 0, response @ factor, factor, Penalty(4 * level, level)).fields
            - expected
        ).max()
        for level in (1, 100, 1e4)
    ]
    assert gaps[0] > 5 and gaps[1] < 6e-4 * gaps[0] and gaps[2] < 1.5e-4 * gaps[1]


@given(st.integers(0, 999))
def test_every_mode_converges_however_badly_scaled(seed):
    rng = np.random.default_rng(seed)
    gain = rng.normal(size=(1, 6, 6)) * 10 ** rng.uniform(-3, 3, (6, 1)) * 10 ** rng.uniform(-2, 2, 6)
    data = gain[0] @ (rng.normal(size=(6, 200)) * 10 ** rng.uniform(-2, 5, (6, 200)))
    weights = rng.random((6, 200)) > 0.3
    solved = mem.solve(
        data, weights, np.zeros(200, int), np.zeros(200, bool), gain, np.eye(6)[None], Penalty(4)
    )
    assert solved.unconverged == 0 and np.isfinite(solved.fields).all()


def test_modes_that_run_out_of_steps_are_counted():
    data, weights, response, prior = problem(3, 4, 3, brightness=100)
    data[:, 4:] = 0
    ell, m = hp.Alm.getlm(3)
    assert mem.solve(data, weights, ell, m == 0, response, prior, Penalty(4), max_steps=2).unconverged == 4


def test_the_factor_of_a_singular_prior_that_spans_forty_decades():
    root = np.random.default_rng(0).normal(size=(5, 2)) * np.array([1e-12, 1, 0, 1e8, 1e-3])[:, None]
    factor = prior_factor(root @ root.T)
    np.testing.assert_allclose(factor @ factor.T, root @ root.T, rtol=3e-13)


@pytest.mark.parametrize("power", [0.01, 1, 25])
def test_alpha_satisfies_the_evidence_condition(power):
    rng, lmax = np.random.default_rng(4), 24
    (ell, m), gain = hp.Alm.getlm(lmax), 30 * rng.normal(size=(lmax + 1, 4, 3))
    data = np.einsum("nfc,cn->fn", gain[ell], np.sqrt(power) * random_alm(rng, lmax, 3)) + random_alm(
        rng, lmax, 4
    )
    alpha = evidence_alpha(data, np.ones(data.shape), ell, m == 0, gain)
    entropy = good = 0
    for d, g, order in zip(data.T, gain[ell], m, strict=True):
        for part in (d.real, d.imag) if order else (d.real / np.sqrt(2),):
            h = scipy_minimum(part, np.ones(4), g, alpha)
            root = np.hypot(h, 2) ** 0.5
            values = linalg.eigvalsh(2 * np.outer(root, root) * (g.T @ g))
            entropy += np.sum(root**2 - 2 - h * np.arcsinh(h / 2))
            good += np.sum(values / (values + alpha))
    assert -2 * alpha * entropy == pytest.approx(good, rel=1e-7)
    if power <= 1:
        assert alpha == pytest.approx(4 / power, rel=0.07)
