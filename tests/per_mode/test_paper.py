"""Small versions of the paper's experiments, and the simulator that they stand on."""

import healpy as hp
import numpy as np
import paper
import pytest
from astropy.modeling.models import BlackBody
from astropy.units import GHz, K
from scipy import stats
from toy import contents, latitude, rj_to_cmb, write

import daskmem
from daskmem.io.tables.theory import cmb_spectrum
from daskmem.simulator.hits import hit_map
from daskmem.simulator.sky import Sky
from daskmem.sky.bands import Band
from daskmem.sky.units import UK_CMB


@pytest.fixture(scope="module")
def experiments(tmp_path_factory):
    return paper.experiments(tmp_path_factory.mktemp("paper"), 64, 1, "paper")


def test_expanding_the_dust_cleans_the_cmb(experiments):
    rms = {name: outcome.rms["cmb"] for name, outcome in experiments[0].items()}
    assert rms["order 0"] > 22 * rms["order 2"] and rms["order 0"] > 7 * rms["order 1"] > 14 * rms["order 2"]
    assert rms["order 2, fitted priors"] < 1.15 * rms["order 2"]
    assert rms["order 2, Wiener"] == pytest.approx(rms["order 2"], rel=0.005)
    assert rms["constant T, isotropic weights"] == pytest.approx(rms["constant T"], rel=0.01)


@pytest.mark.parametrize(
    "name", ["order 2", "order 2, fitted priors", "order 2, 10° cut", "order 2, 10° cut, fitted priors"]
)
def test_the_cmb_spectrum_follows_the_input(experiments, name):
    _, found, sigma, true = experiments[0][name].bands
    assert np.all(np.abs(found - true) < (1.5 * sigma if "cut" in name else 0.003 * true))


def test_the_dust_temperature_is_recovered(experiments):
    _, true, rms = experiments[1]
    assert rms < 0.1 and true.std() > 4


def test_the_table_and_figures_are_written(experiments, tmp_path):
    outcomes, (found, true, rms) = experiments
    paper.draw(tmp_path, outcomes, found, true)
    assert len(list(tmp_path.glob("*.png"))) == 5
    assert f"| order 2 | {outcomes['order 2'].rms['cmb']:.2f} |" in paper.table(outcomes, rms)


def test_a_varying_synchrotron_index_is_recovered_where_it_is_detected(tmp_path):
    run = daskmem.simulate(
        tmp_path, nside=32, synchrotron_beta_rms=0.2, dust_temperature_rms=0, dust_order=0, cut_degrees=2
    )
    result = daskmem.separate(run.replace(mask=None))
    found, true = result.map("synchrotron_beta"), hp.read_map(tmp_path / "truth/synchrotron_beta.fits")
    detected = found != hp.UNSEEN
    assert 0.15 < detected.mean() < 0.35 and np.std((found - true)[detected]) < 0.16
    assert result.map("synchrotron")[detected].min() > 5 * result.map_error("synchrotron")
    assert np.all(daskmem.separate(run).map("synchrotron_beta")[latitude(32) < 2] == hp.UNSEEN)


def test_the_scan_is_deepest_round_the_ecliptic_poles():
    hits, sine = hit_map(32), np.abs(hp.Rotator(coord=["G", "E"])(hp.pix2vec(32, np.arange(12288)))[2])
    # Great circles through the poles would give 2 / pi on the ecliptic.
    assert hits[sine < 0.1].mean() == pytest.approx(2 / np.pi, rel=0.015)
    assert hits.min() > 0.5 and hits[sine > 0.97].mean() > 4


def test_the_sky_is_not_gaussian_and_its_dust_is_scaled_exactly():
    sky = Sky(32, 64, 0, {"dust": 1.0}, {})
    for pixels in sky.galaxy.values():
        assert pixels[latitude(32) < 2].mean() > 50 * pixels[latitude(32) > 70].mean()
    assert stats.skew(hp.alm2map(sky.amplitudes["tsz"], 32)) > 3
    warm = sky.parameters["dust"]
    assert warm.std() == pytest.approx(1, rel=1e-13)

    def dust(ghz):
        cold, u = BlackBody(0.352 * warm**1.18 * K)(ghz * GHz), ghz / 2997.92458
        return (
            0.0363 * 13 * u**1.67 * cold + 0.9637 * u**2.7 * BlackBody(warm * K)(ghz * GHz)
        ).value / ghz**2

    empty = dict.fromkeys(["cmb", "ksz", "tsz", "synchrotron", "freefree"], np.zeros(12288))
    found = Sky(32, 64, 0, {"dust": 1.0}, empty).emission(Band.single(857), UK_CMB)
    expected = hp.map2alm(sky.galaxy["dust"] * dust(857) / dust(353) * rj_to_cmb(857), 64, iter=0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12 * np.abs(expected).max())


def test_the_shipped_spectrum_is_plancks(data):
    ell, planck = np.loadtxt(next((data / "spectra").glob("COM_*")), skiprows=1, usecols=(0, 1)).T
    np.testing.assert_allclose(cmb_spectrum(2508)[2:] * ell * (ell + 1) / (2 * np.pi), planck, rtol=0.007)


@pytest.mark.quick
def test_a_seed_fixes_the_files(tmp_path):
    for folder, seed in (("a", 3), ("b", 3), ("c", 4)):
        daskmem.simulate(tmp_path / folder, nside=4, seed=seed)
    a, b, c = (sorted(contents(tmp_path / folder).values()) for folder in "abc")
    assert a == b != c


def test_a_template_replaces_a_component(command, tmp_path):
    template = write(tmp_path / "mine.fits", np.full(48, 0.25), "mK_RJ")
    assert (
        command("simulate", "--out", tmp_path / "sky", "--nside", 16, "--template", f"dust={template}")[0]
        == 0
    )
    assert np.median(hp.read_map(tmp_path / "sky/truth/dust.fits")) == pytest.approx(250, rel=4e-4)
    status, _, error = command("simulate", "--out", tmp_path, "--nside", 4)
    assert status == 2 and "not empty" in error
