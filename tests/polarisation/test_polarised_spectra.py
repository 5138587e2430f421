"""E and B on a cut sky, their errors, and the simulator that they are checked on."""

import healpy as hp
import numpy as np
import polarised_errors
import pytest
from forecast_r import fit_r
from polar_toy import PolarToy, q_and_u
from toy import latitude, random_alm

import daskmem
from daskmem.io.tables.theory import cmb_spectrum
from daskmem.kernels.spectra.coupling import MaskCoupling
from daskmem.simulator.polarised import PolarisedSky
from daskmem.simulator.sky import Sky


@pytest.mark.parametrize(("pair", "row"), [("EE", 1), ("TE", 3)])
@pytest.mark.quick
def test_the_coupling_of_e_is_that_of_masked_skies(pair, row):
    nside, lmax, random = 16, 24, np.random.default_rng(0)
    mask = np.clip(hp.pix2vec(nside, np.arange(3072))[2] + 0.3, 0, 1) ** 2
    ell, seen = np.arange(lmax + 1), []
    power = (ell > 1) * (ell < 16) / (ell + 1.0)
    for alm in random_alm(random, lmax, 600) * np.sqrt(power)[hp.Alm.getlm(lmax)[0]]:
        seen.append(hp.anafast(mask * hp.alm2map([alm, alm, 0 * alm], nside), lmax=lmax, iter=0)[row])
    coupling = MaskCoupling(hp.anafast(mask, lmax=lmax) / np.mean(mask**2), 1, pair)
    pulls = (np.mean(seen, 0) - np.mean(mask**2) * coupling.couple(power[:, None])[:, 0])[2:18]
    assert np.abs(pulls / np.std(seen, 0)[2:18]).max() * np.sqrt(len(seen)) < 3.5


@pytest.mark.parametrize("method", polarised_errors.METHODS)
def test_e_does_not_leak_into_b_on_the_sats_patch(data, method):
    hits = polarised_errors.galactic_hits(data / "templates/nhits_SAT_r7.FITS", 64)
    leak = polarised_errors.leak_of_one(64, hits, method, seed=0)
    assert np.abs(leak / cmb_spectrum(128, "BB").clip(1e-30))[30:121].max() < 0.0015


@pytest.mark.quick
def test_e_does_not_leak_round_holes_or_a_sharp_cut():
    sky = PolarToy(32, 64, sigma=1e-3, b_over_e=0)
    mask = latitude(32) > 15
    for centre in hp.ang2vec([0, 100, 200], [50, -60, 40], lonlat=True):
        mask[hp.query_disc(32, centre, 0.05)] = False
    power = daskmem.separate(sky.run(mask=mask)).spectrum("cmb", "BB")[0]
    plain = hp.anafast(mask * np.vstack([mask, sky.truth("cmb")]), lmax=64)[2] / sky.beams[-1] ** 2
    assert np.abs(power[15:55]).mean() < 3e-4 * plain[15:55].mean()


@pytest.mark.parametrize(("instrument", "lowest", "skies"), [("litebird", 2, 4), ("so_sat", 24, 8)])
def test_pulls_and_r(instrument, lowest, skies):
    """The bounds are three times what so few skies allow."""
    found = [
        polarised_errors.spectra_of_one(instrument, 32, None, ["local", "model"], seed)
        for seed in range(skies)
    ]
    for spectra in np.swapaxes(found, 0, 1):
        pulls = polarised_errors.pulls(spectra, lowest, 10)[:2].ravel()
        assert abs(pulls.mean()) < 3 / np.sqrt(len(pulls)) and abs(pulls.std() - 1) < 3 / np.sqrt(
            2 * len(pulls)
        )
        for i, r in enumerate(polarised_errors.RATIOS):
            each, sigma = fit_r(spectra[i::2, 1], lowest)
            assert abs(each.mean() - r) < 3 * sigma / np.sqrt(len(each))


@pytest.mark.parametrize(
    ("components", "cut"), [({}, 0), ({"components": []}, 0), ({}, 20), ({"components": []}, 20)]
)
def test_te_follows_the_sky_and_tb_and_eb_are_null(tmp_path, components, cut):
    keys = {"instrument": "litebird", "dust_temperature_rms": 0, "dust_order": 0, "cut_degrees": cut}
    run = daskmem.simulate(tmp_path, nside=32, stokes="IQU", **keys)
    result = daskmem.separate(run.replace(mask_p=latitude(32) > cut / 2 if cut else None, **components))
    theory, (power, sigma) = cmb_spectrum(64, "TE")[10:], np.array(result.spectrum("cmb", "TE"))[:, 10:]
    information = np.sum((theory / sigma) ** 2)
    assert information > 120 and abs((power - theory) @ (theory / sigma**2)) < 3 * information**0.5
    null = np.concatenate([np.divide(*result.spectrum("cmb", pair))[10:] for pair in ("TB", "EB")])
    assert abs(null.mean()) < 0.3 and null.std() == pytest.approx(1, abs=0.25) and not result.notices


def test_the_theory_tables_are_plancks(data):
    lensed, tensors = (
        hp.read_cl(data / f"spectra/Cls_Planck2018_{name}.fits") for name in ("lensed_r0", "tensor_r1")
    )
    np.testing.assert_allclose(cmb_spectrum(2000, "EE")[30:], lensed[1, 30:2001], rtol=0.003)
    np.testing.assert_allclose(cmb_spectrum(1000, "BB")[2:], lensed[2, 2:1001], rtol=0.01)
    ours = cmb_spectrum(150, "BB", 1) - cmb_spectrum(150, "BB")
    np.testing.assert_allclose(ours[30:], tensors[2, 30:151], rtol=0.005)


def test_simulated_foregrounds_have_twice_as_much_e_as_b():
    skies = [PolarisedSky(Sky(64, 128, seed, {}, {})) for seed in range(2)]
    for name in ("dust", "synchrotron"):
        power = sum(hp.anafast([0 * s.galaxy[name][0], *s.galaxy[name]], lmax=128, iter=0) for s in skies)
        assert np.median(power[1, 10:] / power[2, 10:]) == pytest.approx(2, rel=0.1)


def test_the_lowest_multipoles_on_a_galactic_cut_hold_no_e_beyond_their_errors():
    ell, pulls = hp.Alm.getlm(64)[0], []
    for seed in range(3):
        random = np.random.default_rng(seed)
        alm = random_alm(random, 64, 2) * np.sqrt([cmb_spectrum(64, pair) for pair in ("EE", "BB")])[:, ell]
        pixels = q_and_u(alm, 32) + 0.003 * random.normal(size=(2, 12288))
        keys = {"map": pixels, "unit": "uK_CMB", "fwhm_arcmin": 0, "depth_p": "0.33 uK_CMB arcmin"}
        keys = {"channels": [{"name": "a", "frequency_ghz": 100, **keys}], "components": [{"kind": "cmb"}]}
        run = daskmem.Run(lmax=64, stokes="QU", pixel_window=False, mask=latitude(32) > 20, **keys)
        power, sigma = daskmem.separate(run).spectrum("cmb", "BB")
        pulls.append((power - cmb_spectrum(64, "BB"))[2:15] / sigma[2:15])
    assert np.abs(pulls).max() < 3 and np.std(pulls) > 0.35


def test_the_noise_that_edges_add_to_pure_b_is_that_of_many_noise_maps():
    keys = {"unit": "uK_CMB", "fwhm_arcmin": 0, "polarisation": {"variance": np.ones(3072)}}
    maps = np.random.default_rng(0).normal(size=(80, 2, 3072))
    channels = [{"name": i, "frequency_ghz": 100 + i, "map": own, **keys} for i, own in enumerate(maps)]
    run = daskmem.Run(
        lmax=32, stokes="QU", mask=latitude(16) > 20, channels=channels, components=[{"kind": "cmb"}]
    )
    b = (result := daskmem.separate(run))._parts[1]
    edges = np.array(result._store.record(b.path("cross_spectra")).summary["edges"])
    stated = 1 + MaskCoupling(b.read("cross_spectra", "taper"), 1, "BB", edges).edge_noise
    measured = np.einsum("lcc->lc", b.read("cross_spectra", "TT")) / hp.nside2pixarea(16)
    assert stated[4].mean() > 2
    assert np.average((measured / stated)[4:16].mean(axis=1), weights=range(4, 16)) == pytest.approx(
        1, abs=0.05
    )
