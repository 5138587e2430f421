"""The kernels of local priors, against healpy, SciPy's minimisers and Monte Carlo."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from daskmem.kernels.local.needlets import needlet
from daskmem.kernels.per_mode.entropy import Penalty
from daskmem.kernels.priors.bands import prior_windows
from daskmem.kernels.priors.errors import band_errors
from daskmem.kernels.priors.laws import fit_laws
from daskmem.kernels.priors.nodes import corners
from daskmem.kernels.priors.powers import BandData, band_variance, fit_bands, fit_powers
from daskmem.kernels.priors.solve import ROOT, solve
from daskmem.kernels.priors.sources import Sources

FREE = np.full(3, np.nan)


def random_sources(rng, channels=5):
    """Three sources. The last feeds the second's field too, and has two doubts, of which one is an output."""
    outputs = np.zeros((5, 4))
    outputs[[0, 1, 2, 2, 3], [0, 1, 2, 1, 3]] = 1, 1, 1, 0.4, 0.1
    readings = rng.normal(size=(5, channels)) * np.array([1, 1, 1, 0.1, 0.05])[:, None]
    return Sources(np.array([0, 1, 2, 2, 2]), readings, outputs, np.array([True, False, False]))


def covariance_of(sources, power, noise):
    return np.diag(noise) + sources.readings.T * power[sources.owner] @ sources.readings


def band_of(covariance, modes, number=1):
    """Twelve nodes with unit noise, which have that many modes each."""
    count = covariance.shape[1]
    window = prior_windows(np.ones((301, count)), 0)[number]
    band = needlet(window, np.ones((301, count)), np.ones((301, count)), range(count), 1, np.ones(301))
    band = replace(band, noise=np.ones(count), modes=12 * modes)
    return BandData(band, 1, covariance, np.ones((12, count)), np.ones(12))


@pytest.mark.quick
@given(st.integers(1, 9), st.integers(1, 20), st.floats(0, 0.99))
def test_nodes_are_interpolated_as_healpy_does(of_nodes, nside, start):
    pixels = int(start * 12 * nside**2), 12 * nside**2
    values = np.random.default_rng(0).normal(size=12 * of_nodes**2)
    nodes, weights = hp.get_interp_weights(of_nodes, *hp.pix2ang(nside, np.arange(*pixels)))
    found = corners(of_nodes, nside, pixels).interpolate(values[:, None])[:, 0]
    np.testing.assert_allclose(found, np.sum(weights * values[nodes], axis=0), atol=1e-6)


@pytest.mark.quick
@pytest.mark.parametrize("lowest", [0, 2])
@pytest.mark.parametrize("lmax", [2, 30, 256, 4000])
def test_the_bands_lose_nothing(lmax, lowest):
    windows = prior_windows(np.ones((lmax + 1, 2)), lowest)
    total = sum(np.pad(window**2, (0, lmax + 1 - len(window))) for window in windows)
    np.testing.assert_allclose(total, np.arange(lmax + 1) >= lowest, atol=1e-12)


@pytest.mark.parametrize("alpha", [None, 4.0, 0.3])
def test_each_pixel_is_the_minimum_that_scipy_finds(alpha):
    rng = np.random.default_rng(1)
    sources, levels = random_sources(rng), np.exp(rng.normal(size=(12, 8)))
    around = corners(1, 2, (3, 42))
    data = (rng.normal(size=(5, 39)) * rng.choice([1, 20], 39)).astype(np.float32)
    found = solve(sources, levels ** (1 / ROOT), around, data, alpha)
    # This penalty's curvature is 1 at h = 0, and its knee is at sqrt(2 alpha).
    penalty = Penalty(np.sqrt(2 * alpha), np.sqrt(alpha / 2)) if alpha else Penalty(2e30, 1e30)
    for pixel, own in enumerate(around.interpolate(levels ** (1 / ROOT)) ** ROOT):
        rms, noise = np.sqrt(own[:3][sources.owner]), own[3:]

        def objective(h, rms=rms, noise=noise, d=data[:, pixel]):
            misfit = d - (h * rms) @ sources.readings
            value = misfit**2 @ (0.5 / noise) + penalty.value(h[:3]).sum() + h[3:] @ h[3:] / 2
            return value, np.r_[penalty.slope(h[:3]), h[3:]] - rms * (sources.readings @ (misfit / noise))

        best = minimize(objective, np.zeros(5), jac=True, method="BFGS", options={"gtol": 1e-9}).x
        np.testing.assert_allclose(
            found[:, pixel],
            best * rms @ sources.outputs,
            rtol=4e-4 if alpha else 0,
            atol=4e-3 if alpha else 1e-4,
        )


def test_the_powers_are_the_likeliest():
    rng = np.random.default_rng(2)
    sources, true = random_sources(rng), np.exp(rng.normal(1, 1, (12, 3)))
    true[:, 0] = 3
    draws = [rng.multivariate_normal(np.zeros(5), covariance_of(sources, p, np.ones(5)), 400) for p in true]
    data = band_of(np.array([own.T @ own / 400 for own in draws]), modes=1e9)

    def powers(x):
        return np.exp(np.column_stack([np.full(12, x[0]), x[1:].reshape(12, 2)]))

    def misfit(x):
        model = np.array([covariance_of(sources, p, np.ones(5)) for p in powers(x)])
        return (
            np.linalg.slogdet(model)[1].sum()
            + np.einsum("nii", np.linalg.solve(model, data.covariance)).sum()
        )

    best = powers(minimize(misfit, np.log(np.r_[3, true[:, 1:].ravel()]), method="BFGS").x)
    np.testing.assert_allclose(fit_powers(data, sources, FREE, np.array(np.inf)), best, rtol=4e-3)


def test_a_source_that_a_band_cannot_see_keeps_to_its_forecast():
    rng = np.random.default_rng(3)
    sources = random_sources(rng)
    first = band_of(np.tile(covariance_of(sources, np.full(3, 50.0), np.ones(5)), (12, 1, 1)), 100, number=1)
    second = band_of(np.tile(1.2 * np.eye(5), (12, 1, 1)), 100, number=2)
    second = replace(second, band=replace(second.band, noise=np.full(5, 1e10)))
    coarse, fine = fit_bands([first, second], sources, [FREE, FREE])
    fall = band_variance(second.band, -2.5) / band_variance(first.band, -2.5)
    np.testing.assert_allclose(coarse, 50, rtol=0.01)
    np.testing.assert_allclose(fine[:, 1:], 50 * fall, rtol=0.02)


def test_a_law_and_a_doubt_are_recovered():
    rng = np.random.default_rng(4)
    start, tilt = random_sources(rng, channels=7), rng.normal(size=7)

    def sources_at(x):
        readings = start.readings.copy()
        readings[1] += 0.1 * x[0] * tilt
        readings[3] *= np.exp(0.5 * x[1])
        return replace(start, readings=readings)

    powers = np.column_stack([np.full(12, 10), np.exp(rng.normal(7, 1, (12, 2)))])
    data = band_of(np.array([covariance_of(sources_at([1.5, -0.8]), p, np.ones(7)) for p in powers]), 1e8)
    x, levels = fit_laws([[data]], sources_at, np.array([[-4, -4], [4, 4]]), np.array([-1, np.nan, np.nan]))
    np.testing.assert_allclose(x, [1.5, -0.8], atol=0.02)
    assert levels[0, 0] * band_variance(data.band, -1) == pytest.approx(10, rel=0.01)


def test_the_stated_errors_are_those_of_a_monte_carlo():
    rng, count = np.random.default_rng(5), 12 * 100**2
    sources, levels = random_sources(rng), np.exp(rng.normal(size=8))
    terms = rng.normal(size=(count, 5)) * np.sqrt(levels[sources.owner])
    noise = rng.normal(size=(count, 5)) * np.sqrt(levels[3:])

    def solved(data):
        roots = np.tile(levels ** (1 / ROOT), (12, 1))
        return solve(sources, roots, corners(1, 100, (0, count)), data.T.astype(np.float32, order="C"), None)

    found, true = solved(terms @ sources.readings + noise), (terms @ sources.outputs).T
    stated = band_errors(sources, levels[None, :3], levels[None, 3:])
    of_noise = stated.noise[0] @ stated.noise[0].T
    for real, own in ((found - true, of_noise + stated.leaks[0].sum(0)), (solved(noise), of_noise)):
        rms = np.sqrt(np.diag(own))
        np.testing.assert_allclose((np.cov(real) - own) / np.outer(rms, rms), 0, atol=0.015)
    response = np.sum(found * true, axis=1) / np.sum(true**2, axis=1)
    np.testing.assert_allclose(stated.found[0] / stated.true[0], response, atol=0.01)
