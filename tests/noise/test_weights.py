import dask.array as da
import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import sph_legendre_p_all
from toy import direct_sum, latitude

import daskmem
from daskmem.kernels.noise.weights import distinct_patterns

pytestmark = pytest.mark.quick


@given(
    st.sampled_from([1, 2, 4, 8]), st.integers(0, 40), st.integers(1, 7), st.booleans(), st.integers(3, 50)
)
def test_equals_a_direct_sum_over_pixels(nside, lmax, channels, cut, block):
    maps = np.random.default_rng(lmax).lognormal(size=(channels, 12 * nside**2))
    maps *= latitude(nside) > (25 if cut else -1)
    found = daskmem.mode_weights(maps, lmax, block=block).compute()
    np.testing.assert_allclose(found, direct_sum(maps, lmax), rtol=1e-11, atol=1e-25)


def test_is_right_where_the_sectoral_harmonic_underflows_its_scale():
    nside, lmax = 256, 600
    weights = np.random.default_rng(0).lognormal(size=12 * nside**2)
    theta, ring = np.unique(hp.pix2ang(nside, np.arange(len(weights)))[0], return_inverse=True)
    expected = sum(
        w * sph_legendre_p_all(lmax, lmax, t)[0] ** 2
        for t, w in zip(theta, np.bincount(ring, weights), strict=True)
    )
    np.testing.assert_allclose(daskmem.mode_weights(weights, lmax), expected[hp.Alm.getlm(lmax)], rtol=3e-11)


def test_keeps_its_digits_far_from_a_patch_and_beside_a_deep_pole():
    nside, lmax, b = 64, 180, latitude(64)
    maps = np.array([b > 10, b > 70, b < 5, 1 + 1e8 * (b > 88)], float)
    theta, ring = np.unique(hp.pix2ang(nside, np.arange(len(b)))[0], return_inverse=True)
    squares = sph_legendre_p_all(lmax, lmax, theta)[0][hp.Alm.getlm(lmax)] ** 2
    for weights in maps:
        expected = squares @ np.bincount(ring, weights)
        np.testing.assert_allclose(daskmem.mode_weights(weights, lmax), expected, rtol=1e-10, atol=1e-25)


def test_sum_rule_at_full_size():
    nside, lmax = 1024, 2560
    weights = np.random.default_rng(1).random(12 * nside**2) * np.linspace(0.1, 3, 12 * nside**2)
    weights[5_000_000:7_000_000] = 0
    ell, m = hp.Alm.getlm(lmax)
    summed = np.bincount(ell, daskmem.mode_weights(weights, lmax).compute() * np.where(m, 2, 1))
    np.testing.assert_allclose(
        summed, (2 * np.arange(lmax + 1) + 1) / (4 * np.pi) * weights.sum(), rtol=1e-11
    )


def test_unseen_and_nan_are_cut():
    weights = np.ones(192)
    marked, weights[:3] = np.r_[hp.UNSEEN, np.nan, 0, weights[3:]].astype(np.float32), 0
    np.testing.assert_allclose(
        daskmem.mode_weights(da.from_array(marked, 50), 6), direct_sum(weights, 6), rtol=1e-13
    )


def test_only_proportional_rows_share_a_recurrence():
    row = np.arange(1.0, 9)
    patterns, index, scale = distinct_patterns(np.array([row, row + 1e-4, 3e9 * row]), 1e-7)
    assert index.tolist() == [0, 1, 0]
    np.testing.assert_allclose(scale[2] * patterns[0], 3e9 * row, rtol=1e-14)


@pytest.mark.parametrize("cut", [False, True])
def test_a_run_weighs_each_channel_by_its_own_noise(toy, cut):
    seen = latitude(toy.nside) > (15 if cut else -1)
    result = daskmem.separate(toy.run(mask=seen))
    found = [result.weights(name) for name in toy.names]
    np.testing.assert_allclose(found, direct_sum(seen / toy.variance, toy.lmax), rtol=3e-12)


def test_hits_shape_a_depth_and_keep_its_mean_variance(toy):
    hits = np.round(1000 / toy.variance[0]).astype(np.int32)
    variance = (10 * np.radians(1)) ** 2 / hp.nside2pixarea(toy.nside) / hits / np.mean(1 / hits)
    result = daskmem.separate(toy.run_with(0, variance=None, depth="0.01 mK_CMB deg", hits=hits))
    np.testing.assert_allclose(result.weights("30"), direct_sum(1 / variance, toy.lmax), rtol=1e-12)


def test_isotropic_weights_are_one_over_the_noise_power(toy):
    result = daskmem.separate(toy.run(solver={"weights": "isotropic"}))
    np.testing.assert_allclose(
        result.weights("70"), 1 / (toy.variance[1].mean() * hp.nside2pixarea(toy.nside)), rtol=1e-13
    )
