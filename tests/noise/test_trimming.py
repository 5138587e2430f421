"""A channel is transformed only as far, and as precisely, as it counts. That must change no result."""

import healpy as hp
import numpy as np
import pytest
from toy import Toy, latitude

import daskmem
from daskmem.run.resolve import precision, whole_run

NSIDE, LMAX = 32, 80


def wide_beams(tmp_path, **options):
    """A Planck-like survey whose lowest channels are gone by l = 50, and a thousand times too deep."""
    run = daskmem.simulate(tmp_path / "sky", nside=NSIDE, lmax=LMAX, instrument="paper", **options)
    rng, channels = np.random.default_rng(0), list(run.channels)
    for i, degrees in enumerate([19, 15]):
        sky = hp.read_map(channels[i].map.file, None, float)
        fwhm = np.sqrt(np.radians(degrees) ** 2 - np.radians(channels[i].fwhm_arcmin / 60) ** 2)
        sky, sigma = hp.smoothing(sky, fwhm, lmax=LMAX), 1e-3 * np.std(sky)
        variance = sigma**2 * np.exp(np.cos(np.radians(3 * latitude(NSIDE))))
        maps = {"map": sky + np.sqrt(variance) * rng.normal(size=sky.shape), "variance": variance}
        keys = {
            "name": channels[i].name,
            "frequency_ghz": channels[i].frequency_ghz,
            "unit": unit(channels[i]),
        }
        channels[i] = daskmem.Channel(**keys, **maps, fwhm_arcmin=60 * degrees)
    return run.replace(channels=channels, output={"residual_nside": 8})


def unit(channel):
    return dict(hp.read_map(channel.map.file, h=True)[1])["TUNIT1"]


def tops(result):
    return [channel["top"] for channel in result._run["channels"]]


def assert_unmoved(found, whole, seen):
    for name in whole.fields:
        assert np.abs(found.map(name) - whole.map(name))[seen].max() < 0.01 * whole.map_error(name)
        assert found.map_error(name) == pytest.approx(whole.map_error(name), rel=1e-4)
        (power, sigma), (expected, stated) = found.spectrum(name), whole.spectrum(name)
        assert np.all(np.abs(power - expected)[2:] < 0.01 * stated[2:])
        np.testing.assert_allclose(sigma[2:], stated[2:], rtol=1e-3)


@pytest.mark.parametrize("cut_degrees", [0, 10])
@pytest.mark.parametrize("local", [False, True])
def test_no_result_moves_by_a_hundredth_of_its_error(tmp_path, monkeypatch, local, cut_degrees):
    run = wide_beams(tmp_path, cut_degrees=cut_degrees)
    run = run.replace(components=[]) if local else run
    found = daskmem.separate(run)
    monkeypatch.setattr(whole_run, "trimmed", lambda channels, *_: tuple(channels))
    whole = daskmem.separate(run)

    assert max(tops(found)[:2]) < 55 and set(tops(whole)) == {LMAX}
    assert_unmoved(found, whole, latitude(NSIDE) > cut_degrees)
    if not local:
        np.testing.assert_array_equal(found.weights("030"), whole.weights("030"))
        chi2, expected = (values[60:].mean() for values in found.chi2())
        assert chi2 == pytest.approx(expected, rel=0.05)
    again = daskmem.apply(found, run)
    np.testing.assert_allclose(again.map("cmb"), found.map("cmb"), atol=1e-3 * found.map_error("cmb"))


def test_single_precision_is_only_for_channels_whose_noise_hides_it(tmp_path, monkeypatch):
    run = daskmem.simulate(tmp_path, nside=NSIDE, lmax=LMAX, instrument="paper")
    double = daskmem.separate(run)
    monkeypatch.setattr(precision, "_WORTHWHILE_NSIDE", NSIDE)
    found = daskmem.separate(run)
    rounded = [
        name
        for name in found.channels
        if not np.array_equal(*(result._parts[0].read(f"alm/{name}") for result in (found, double)))
    ]
    assert "143" in rounded and "857" not in rounded
    assert_unmoved(found, double, slice(None))


def test_residual_maps_keep_all_their_noise():
    toy = Toy(16, 40, uneven=False)
    noise = 3 * np.random.default_rng(1).normal(size=toy.maps.shape[1])
    result = daskmem.separate(toy.run_with(0, map=noise, fwhm_arcmin=3000))
    expected, found = (hp.anafast(pixels, lmax=40, iter=0)[25:] for pixels in (noise, result.residual("30")))
    np.testing.assert_allclose(found, expected, rtol=0.05)


def test_the_coupled_solve_bears_single_precision_too(tmp_path, monkeypatch):
    run = daskmem.simulate(tmp_path, nside=NSIDE, lmax=LMAX, instrument="paper", cut_degrees=10)
    run = run.replace(solver={"coupled_iterations": 10})
    double = daskmem.separate(run)
    monkeypatch.setattr(precision, "_WORTHWHILE_NSIDE", NSIDE)
    found = daskmem.separate(run)
    assert not np.array_equal(found.alm("cmb"), double.alm("cmb"))
    assert_unmoved(found, double, latitude(NSIDE) > 10)
