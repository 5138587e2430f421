"""The arithmetic of regions, against plain formulas and healpy."""

import itertools

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from daskmem.kernels.local.lending import with_borrowed_modes
from daskmem.kernels.local.pooling import Cells
from daskmem.kernels.sphere.regions import region_shares
from daskmem.kernels.sphere.rings import containing_pixels

pytestmark = pytest.mark.quick


@given(st.integers(1, 4), st.integers(0, 1000))
def test_a_groups_shares_add_up_to_its_presence(groups, seed):
    presences = np.random.default_rng(seed).uniform(-0.3, 1.3, (groups, 50)).clip(0, 1)
    members = np.array(list(itertools.product([True, False], repeat=groups))[:-1])
    shares, seen = region_shares(presences, members, np.ones(groups, int)), presences.any(axis=0)
    np.testing.assert_allclose(shares.sum(axis=0), 1, rtol=1e-6)
    assert shares.min() >= 0
    np.testing.assert_allclose(
        members.T @ shares[:, seen], presences[:, seen] / presences[:, seen].max(axis=0), atol=1e-6
    )


def test_a_set_that_is_no_region_takes_one_that_needs_no_absent_channel():
    members = np.array([[1, 1, 1], [1, 0, 0], [0, 1, 0]], bool)
    shares = region_shares(np.array([[1.0], [1], [0]]), members, np.array([2, 5, 1]))
    assert shares.ravel().tolist() == [0, 0, 1]


@pytest.mark.parametrize(("nside", "coarse"), [(128, 1), (128, 128), (128, 32), (96, 3), (150, 50), (90, 6)])
def test_the_parents_of_a_long_span(nside, coarse):
    pixels = np.arange(7, 12 * nside**2)
    np.testing.assert_array_equal(
        containing_pixels(nside, (7, 12 * nside**2), coarse), hp.vec2pix(coarse, *hp.pix2vec(nside, pixels))
    )


def test_borrowed_modes_give_the_likeliest_covariance():
    """By the EM algorithm for data with missing values, which knows nothing of the closed form."""
    rng = np.random.default_rng(0)
    data = rng.normal(size=(400, 4)) @ rng.normal(size=(4, 4))
    patch, wide = data[:100], data[:, :2]
    likeliest = np.eye(4)
    for _ in range(500):
        regression = likeliest[:, :2] @ np.linalg.inv(likeliest[:2, :2])
        filled = wide[100:] @ regression.T
        likeliest = (
            patch.T @ patch + filled.T @ filled + 300 * (likeliest - regression @ likeliest[:2])
        ) / 400

    def cells(values):
        count, channels = values.shape
        return Cells(
            (values.T @ values / count)[None, None],
            np.full((1, 1, channels), 1e-9),
            np.array([[count]], float),
        )

    found, modes = with_borrowed_modes(cells(patch), cells(wide), [0, 1])
    np.testing.assert_allclose(found.covariance[0, 0], likeliest, rtol=1e-6)
    assert modes.item() == 400
