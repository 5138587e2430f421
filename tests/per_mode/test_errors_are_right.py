"""Monte Carlo: stated errors against real scatter."""

import healpy as hp
import numpy as np
import pytest
from scipy.special import eval_legendre
from toy import FIELDS, Toy, latitude, random_alm

import daskmem
from daskmem.kernels.per_mode.prior_fit import Block, fit_prior
from daskmem.kernels.spectra.coupling import MaskCoupling


@pytest.mark.parametrize(("cut", "given"), [(-1, True), (15, False)])
def test_pulls_over_a_hundred_skies(cut, given):
    pulls, real, stated = [], [], []
    for seed in range(100):
        toy = Toy(16, 32, seed, sigma=25)
        result = daskmem.separate(toy.run(given, mask=latitude(16) > cut))
        power, sigma = np.transpose([result.spectrum(name) for name in FIELDS], (1, 0, 2))
        pulls.append(((power - toy.spectra) / sigma)[:, 2:])
        real.append([np.mean((result.map(name) - toy.truth(name)) ** 2) for name in FIELDS])
        stated.append([result.map_error(name) ** 2 for name in FIELDS])
    np.testing.assert_allclose(np.mean(pulls, axis=(0, 2)), 0, atol=0.08)
    np.testing.assert_allclose(np.std(pulls, axis=(0, 2)), 1, atol=0.15)
    if cut < 0:
        np.testing.assert_allclose(np.sqrt(np.mean(stated, axis=0) / np.mean(real, axis=0)), 1, atol=0.04)


@pytest.mark.quick
def test_coupling_equals_a_sum_over_pairs_of_pixels():
    nside, lmax = 8, 12
    vectors = np.transpose(hp.pix2vec(nside, np.arange(768)))
    mask = (1 + vectors[:, 0] + vectors[:, 2] ** 2) ** 2
    mask /= np.sqrt(np.mean(mask**2))
    spectrum, cosine = 1 / (np.arange(lmax + 1) + 1.0) ** 2, np.clip(vectors @ vectors.T, -1, 1)
    legendre = [eval_legendre(ell, cosine) for ell in range(lmax + 1)]
    covariance = sum((2 * ell + 1) / (4 * np.pi) * spectrum[ell] * legendre[ell] for ell in range(lmax + 1))
    expected = np.array([4 * np.pi / 768**2 * mask @ (covariance * p) @ mask for p in legendre])
    coupling = MaskCoupling(hp.anafast(mask, lmax=lmax), 1)
    np.testing.assert_allclose(coupling.couple(spectrum[:, None])[:, 0], expected, rtol=0.005)
    np.testing.assert_allclose(coupling.decouple(expected[:, None])[:, 0], spectrum, rtol=0.008)


def test_the_fit_holds_the_cmb_where_channels_die():
    """Above l = 250 two channels are alive, for three fields."""
    rng, lmax = np.random.default_rng(0), 500
    toy, ell, each_ell = Toy(2, 2), np.arange(lmax + 1), hp.Alm.getlm(lmax)[0]
    spectra = np.array(
        [
            6000 * (ell > 1) * (1.5 + np.cos(ell / 50)) / (ell + 1) ** 2,
            900 / (ell + 1) ** 2.5,
            400 / (ell + 1) ** 2.7,
        ]
    )
    response = (
        np.transpose([hp.gauss_beam(np.radians(w), lmax) for w in (2, 2, 0.3, 0.3)])[:, :, None] * toy.mixing
    )
    fields = random_alm(rng, lmax, 3) * np.sqrt(spectra)[:, each_ell]
    alm = np.einsum("nfc,cn->fn", response[each_ell], fields) + 0.03 * random_alm(rng, lmax, 4)
    measured = np.transpose([[hp.alm2cl(a, b) for a in alm] for b in alm])
    blocks = [Block((0,), -2.5, 2.0, 2), Block((1, 2), -2.7, 0.7)]
    fitted = fit_prior(
        measured, np.full((lmax + 1, 4), 0.03**2), response, np.zeros((lmax + 1, 3, 3)), blocks, 1
    )
    for field in (0, 2):
        np.testing.assert_allclose(
            (fitted[101:, field, field] / spectra[field, 101:]).reshape(4, 100).mean(axis=1), 1, atol=0.025
        )
