"""Spin-2 transforms, weights and windows, against healpy and direct sums."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from daskmem.kernels.noise.spin_weights import spin_weights_of_modes
from daskmem.kernels.noise.weights import fold_rings
from daskmem.kernels.sphere.modes import mode_count, multipoles
from daskmem.kernels.sphere.rings import rings_of
from daskmem.sky.beams import for_spin, gaussian_beam, pixel_window

pytestmark = pytest.mark.quick


def direct_weights(matrix, lmax):
    """Each mode's Q and U from healpy, under W_QQ, W_QU and W_UU (3, pixel)."""
    count, nside = mode_count(lmax), hp.get_nside(matrix[0])
    weights = np.zeros((2, count))
    for part, mode in np.ndindex(2, count):
        for phase, share in [(1, 1)] if mode <= lmax else [(1, 0.25), (1j, 0.25)]:
            alm = np.zeros((3, count), complex)
            alm[1 + part, mode] = phase
            _, q, u = hp.alm2map(alm, nside)
            weights[part, mode] += share * np.sum(matrix * [q * q, 2 * q * u, u * u])
    return weights


def test_weights_of_e_and_b_are_the_direct_sums():
    nside, lmax, random = 8, 23, np.random.default_rng(0)
    matrices = random.uniform(0.5, 2, (3, 3, 12 * nside**2)) * [[1], [0.2], [3]]
    matrices[1, 2], matrices[2, :, 100:500] = matrices[1, 0], 0
    folded = fold_rings(rings_of(nside).sums(matrices[:, ::2]))
    found = [spin_weights_of_modes(folded, lmax, modes) for modes in [(0, 30), (30, mode_count(lmax))]]
    for weights, matrix in zip(np.concatenate(found, axis=2).swapaxes(0, 1), matrices, strict=True):
        np.testing.assert_allclose(weights, direct_weights(matrix, lmax), rtol=1e-12)


def test_weights_of_e_and_b_hold_the_sum_rule_at_nside_1024():
    lmax, sums = 2560, np.random.default_rng(1).uniform(0.1, 3, (1, 2, 4095)) * rings_of(1024).size
    weights = spin_weights_of_modes(fold_rings(sums), lmax, modes := (0, mode_count(lmax)))[:, 0]
    weights[:, lmax + 1 :] *= 2
    expected = (2 * np.arange(2, lmax + 1) + 1) / (8 * np.pi) * sums.sum()
    for part in weights:  # each by itself, which holds the term in W_QQ - W_UU too
        np.testing.assert_allclose(np.bincount(multipoles(lmax, modes), part)[2:], expected, rtol=5e-12)


def test_polarised_gaussian_beam_is_healpys():
    expected = hp.gauss_beam(np.radians(10), 40, pol=True)[2:, 1]
    np.testing.assert_allclose(for_spin(gaussian_beam(600, 40), 2)[2:], expected, rtol=1e-13)


@pytest.mark.parametrize("nside", [16, 128, 1024, 2048])
def test_polarised_pixel_window_is_healpixs(data, nside):
    expected = fits.getdata(data / f"pixel_windows/pixel_window_n{nside:04d}.fits")["POLARIZATION"].ravel()
    found = for_spin(pixel_window(nside, 3 * nside), 2)
    np.testing.assert_allclose(found[2:], expected[2 : 3 * nside + 1], rtol=1e-4)
