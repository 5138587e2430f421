"""Fitted spectral parameters, the maps' response, and unbiased maps."""

import json

import healpy as hp
import numpy as np
import pytest
import spectral_fit
from toy import FIELDS, Toy, latitude, mixing, random_alm, said

import daskmem


@pytest.mark.parametrize(
    ("keys", "limits"),
    [({}, [0.0035, 3e-5, 5e-4]), ({"cut_degrees": 15, "expand": True}, [0.1, 6e-4, 0.01])],
    ids=["full", "cut and expanded"],
)
def test_the_fit_finds_the_truth_within_its_errors(keys, limits):
    offsets, sigmas = np.transpose([spectral_fit.one_sky(seed, 16, **keys) for seed in range(8)], (1, 0, 2))
    pulls = offsets / sigmas
    assert np.all(np.median(sigmas, axis=0) < limits) and np.abs(pulls).max() < 4
    assert 0.55 < np.sqrt(np.mean(pulls**2)) < 1.45


@pytest.mark.quick
def test_it_is_the_maximum_of_the_likelihood_with_free_fields(tmp_path):
    sky = Toy(32, 64, sigma=0.5, uneven=False)
    cmb, synchrotron, dust = sky.run().components
    result = daskmem.separate(
        sky.run(components=[cmb, synchrotron.replace(beta=-2.9, fit=["beta"]), dust]), tmp_path
    )
    data = np.array([hp.map2alm(pixels, 64, iter=0) for pixels in sky.maps]) / np.sqrt(
        0.25 * hp.nside2pixarea(32)
    )

    def chi2(beta):
        response = sky.response[sky.ell].copy()
        response[:, :, 1] *= (np.array(sky.ghz) / 30) ** (beta + 3.1)
        unexplained = np.linalg.svd(response)[0][:, :, -1]
        return np.sum(
            np.abs(np.sum(unexplained * data.T, axis=1)) ** 2
            * (sky.ell > 1)
            * (1 + (np.arange(len(sky.ell)) > 64))
        )

    found = json.loads((tmp_path / "fitted.json").read_text())["synchrotron.beta"]
    below, at, above = (chi2(found["value"] + step * found["sigma"]) for step in (-1, 0, 1))
    assert (above + below) / 2 - at == pytest.approx(1, rel=0.01) and abs(above - below) < 0.05
    given = daskmem.separate(sky.run(components=[cmb, synchrotron.replace(beta=found["value"]), dust]))
    np.testing.assert_allclose(result.map("cmb"), given.map("cmb"), rtol=0, atol=1e-9)
    assert "synchrotron.beta" in (tmp_path / "report.html").read_text()


def test_an_expansion_goes_about_the_fitted_value(tmp_path):
    run = daskmem.simulate(tmp_path, nside=32)
    *others, dust = run.components
    result = daskmem.separate(
        run.replace(components=[*others, dust.replace(temperature_k=18.5, fit=["temperature"])])
    )
    truth, amplitude = (hp.read_map(run.truth / f"{name}.fits") for name in ("dust_temperature", "dust"))
    mean = np.average(truth, weights=amplitude**2 * (amplitude > 0))
    assert (
        result.fitted["dust.temperature"]["value"] == pytest.approx(mean, abs=0.02) and result.notices == ()
    )
    assert np.std((result.map("dust_temperature") - truth)[amplitude > 100]) < 0.008


def test_what_the_channels_cannot_measure_is_named(toy):
    cmb, synchrotron, dust = toy.run().components
    components = [cmb, synchrotron.replace(fit=["beta"]), dust.replace(fit=["temperature"])]
    result = daskmem.separate(toy.run(components=components, channels=[toy.channel(i) for i in (0, 1, 3)]))
    assert [(entry["value"], entry["measured"]) for entry in result.fitted.values()] == [
        (-3.1, False),
        (19.6, False),
    ]
    assert "cannot measure dust.temperature, so it stays at 19.6" in " ".join(result.notices)
    assert "'peak' is no parameter of dust, which can fit temperature or beta" in said(
        toy.run(components=[dust.replace(fit=["peak"])])
    )


def nine_channels(seed, components, gains=(1,) * 9, **keys):
    """A sky of CMB, synchrotron and dust; what its fit finds."""
    ghz, rng, ell = (
        (23, 30, 44, 70, 100, 143, 217, 353, 545),
        np.random.default_rng(seed),
        hp.Alm.getlm(32)[0],
    )
    alm = random_alm(rng, 32, 3) * [[80], [95], [63]] * (ell + 1.0) ** [[-1], [-1.25], [-1.35]] * (ell > 1)
    fields, channels = np.array([hp.alm2map(row, 16, fwhm=np.radians(7)) for row in alm]), []
    for own, gain, rms in zip(ghz, gains, [3] * 7 + [10, 100], strict=True):
        given = {"map": gain * (mixing(own) @ fields) + rms * rng.normal(size=3072), "unit": "uK_CMB"}
        given |= {"variance": np.full(3072, rms**2.0), "fwhm_arcmin": 420}
        channels.append(daskmem.Channel(name=str(own), frequency_ghz=own, **given))
    components = [{"kind": "cmb"}, {"kind": "synchrotron"}, *components]
    run = daskmem.Run(lmax=32, pixel_window=False, channels=channels, components=components, **keys)
    return daskmem.separate(run).fitted


@pytest.mark.parametrize(("kind", "name"), [("spinning_dust", "peak"), ("cib", "beta")])
def test_a_component_that_is_not_there_is_not_measured(kind, name):
    for seed in range(3):
        (entry,) = nine_channels(seed, [{"kind": "dust"}, {"kind": kind, "fit": [name]}]).values()
        assert not entry["measured"]


def test_errors_allow_for_gains_too_small_to_find_and_for_a_parameter_left_at_its_start():
    dust = {"kind": "dust", "beta": 1.75, "temperature_k": 17.6, "fit": ["beta", "temperature"]}
    gains = 1 + np.array([1, -1, 0.5, 0, 0, 0, -0.5, 1, 0]) / 200
    for seed in range(2):
        fitted = nine_channels(seed, [dust], gains, calibration="fit")
        for name, truth in {"dust.beta": 1.55, "dust.temperature": 19.6}.items():
            assert abs(fitted[name]["value"] - truth) < 3 * fitted[name]["sigma"]
    sky = Toy(32, 64)  # at 353 GHz and below, temperature is hard to tell from index
    fitted = daskmem.separate(sky.run(components=[*sky.run().components[:2], dust])).fitted
    beta = fitted["dust.beta"]
    assert beta["measured"] and not fitted["dust.temperature"]["measured"]
    assert abs(beta["value"] - 1.55) < 2 * beta["sigma"]


@pytest.fixture(scope="module")
def noisy():
    return [Toy(32, 64, seed=seed, sigma=80) for seed in range(4)]


def measured_response(skies, results, field):
    truths = [sky.alm[FIELDS.index(field)] for sky in skies]
    cross = sum(hp.alm2cl(result.alm(field), truth) for result, truth in zip(results, truths, strict=True))
    return (cross[5:] / sum(map(hp.alm2cl, truths))[5:]).reshape(3, 20).mean(axis=1)


@pytest.mark.quick
def test_the_stated_response_is_the_real_one(noisy, tmp_path):
    results = [
        daskmem.separate(sky.run(given=True), tmp_path / str(i), report=False) for i, sky in enumerate(noisy)
    ]
    for field in FIELDS:
        stated = (
            np.mean([result.response(field) for result in results], axis=0)[5:].reshape(3, 20).mean(axis=1)
        )
        np.testing.assert_allclose(measured_response(noisy, results, field), stated, atol=0.025)
        assert stated[-1] < 0.55
    np.testing.assert_allclose(
        np.loadtxt(tmp_path / "0/spectra/cmb_response.txt")[:, 1], results[0].response("cmb"), rtol=1e-9
    )


def test_unbiased_maps_pass_each_field_whole(noisy):
    results = [daskmem.separate(sky.run(output={"unbiased": True})) for sky in noisy]
    np.testing.assert_allclose(measured_response(noisy, results, "cmb"), 1, atol=0.03)
    sky, result = noisy[0], results[0]
    for row, field in enumerate(FIELDS):
        alone = [hp.alm2map(hp.almxfl(sky.alm[row], sky.response[:, i, row]), 32) for i in range(4)]
        found = daskmem.apply(result, dict(zip(sky.names, alone, strict=True))).alm(field)
        assert np.linalg.norm(found - sky.alm[row]) < 0.005 * np.linalg.norm(sky.alm[row])
        assert result.map_error(field) == pytest.approx(
            np.std(result.map(field) - sky.truth(field)), rel=0.05
        )
        assert np.all(result.response(field) == 1)


def test_local_maps_are_unbiased_already(toy):
    run = toy.run(components=[], mask=latitude(16) > 9)
    result = daskmem.separate(run.replace(output={"unbiased": True}))
    np.testing.assert_allclose(result.map("cmb"), daskmem.separate(run).map("cmb"), rtol=0, atol=1e-5)
    assert result.response("cmb").tolist() == [0, 0] + [1] * 31
