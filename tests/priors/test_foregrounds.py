"""Whole runs under local priors, on the realistic sky at a small size."""

import re
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import real_foregrounds as real
from toy import Toy, latitude

import daskmem
from daskmem.simulator.realistic import RealisticSky

NSIDE, LMAX, FWHM = 64, 100, 240.0
HIGH, ALL = latitude(NSIDE) > 20, slice(None)
LOW = ("synchrotron", "freefree", "spinning_dust")
GALAXY = (*LOW, "dust")


def simulated(folder, **options):
    keys = {"instrument": "planck_wmap_haslam", "templates": {"radio": np.zeros(12 * NSIDE**2)}} | options
    daskmem.simulate(folder, sky="realistic", nside=NSIDE, **keys)
    run = daskmem.read_run(folder / "run_foregrounds.toml")
    run = run.replace(lmax=LMAX, output={"fwhm_arcmin": FWHM})
    return without(run, "radio")


def without(run, *kinds):
    return run.replace(components=[own for own in run.components if own.kind not in kinds])


def truth(run, name):
    pixels = sum(hp.read_map(run.truth / f"{part}.fits", None, dtype=float) for part in name.split("+"))
    return hp.smoothing(pixels, np.radians(FWHM / 60), lmax=LMAX)


def rms(values):
    return np.sqrt(np.mean(values**2.0))


def error(result, run, name, region=ALL):
    return rms((result.map(name) - truth(run, name))[..., region])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("sky"))


@pytest.fixture(scope="module")
def result(run, tmp_path_factory):
    return daskmem.separate(run, tmp_path_factory.mktemp("result"))


def test_the_maps_are_near_the_truth_and_beat_the_per_mode_solve(run, result):
    per_mode = daskmem.separate(without(run, "cib").replace(solver={}))
    limits = {"synchrotron": (7, 80), "freefree": (6, 42), "spinning_dust": (3, 42), "dust": (0.5, 0.55)}
    for name in GALAXY:
        for region, most in zip((HIGH, ALL), limits[name], strict=True):
            found = error(result, run, name, region)
            assert found < most, name
            assert found < (0.65 if name == "synchrotron" else 0.35) * error(per_mode, run, name, region), (
                name
            )


def test_the_stated_errors_are_the_real_ones(run, result):
    for name in (*GALAXY, "co", *result.sums):
        for region in (HIGH, ~HIGH):
            ratio = rms(result.error_map(name)[region]) / error(result, run, name, region)
            # So few multipoles hardly measure the CIB, which is most of the dust's error.
            assert abs(np.log(ratio)) < np.log(2 if name in ("dust", "co") else 1.4), name
    for name in GALAXY:
        assert result.map_error(name) == pytest.approx(rms(result.error_map(name)), rel=1e-3)
        assert np.all(result.error_map(name, noise_only=True) < result.error_map(name))


def test_a_local_cmb_is_the_same_beside_them(run, result):
    alone = daskmem.separate(run.replace(components=[], solver={}))
    np.testing.assert_allclose(result.map("cmb"), alone.map("cmb"), atol=1e-3)
    np.testing.assert_allclose(result.spectrum("cmb")[0][2:], alone.spectrum("cmb")[0][2:], rtol=1e-4)
    with pytest.raises(daskmem.InputError, match="no unbiased spectrum"):
        result.spectrum("dust")


def test_the_report_shows_every_map_and_its_error(result):
    page = Path(result.folder, "report.html").read_text(encoding="utf-8")
    assert page.count("rms error</") >= len(result.fields) + len(result.sums)
    assert all(name in page for name in result.parameters + result.sums)


def test_a_faint_component_does_not_spoil_the_others(run, result):
    fewer = daskmem.separate(without(run, "cib", "tsz", "cmb"))
    for name in GALAXY:
        assert error(result, run, name, HIGH) < error(fewer, run, name, HIGH), name


def test_the_parameters_are_mapped_where_the_data_hold_them(result):
    sky = RealisticSky(NSIDE, 2 * NSIDE, 0, {"dust": 1.0, "synchrotron": 0.1}, {}).maps
    assert set(result.parameters) == {"synchrotron_beta", "dust_beta", "dust_temperature"}
    for name in result.parameters:
        amplitude, beam = sky[name.partition("_")[0]], np.radians(5)
        true = hp.smoothing(amplitude * sky[name], beam) / hp.smoothing(amplitude, beam)
        held = result.map(name) != hp.UNSEEN
        wrong = rms((result.map(name) - true)[held])
        assert held.mean() > 0.8
        # The temperature varies by less than these channels can see.
        assert (
            wrong < {"synchrotron_beta": 0.5, "dust_beta": 0.85, "dust_temperature": 1.3}[name] * true.std()
        )
        assert 0.45 < rms(result.error_map(name)[held]) / wrong < 1


def test_with_planck_alone_the_run_warns_and_gives_the_sum(run, tmp_path):
    planck = run.replace(channels=run.channels[:9])
    result = daskmem.separate(planck, tmp_path, report=False)
    name = next(own for own in result.sums if set(own.split("+")) == set(LOW))
    (notice,) = (own for own in result.notices if name in own)
    assert "cannot tell synchrotron, freefree and spinning_dust apart" in notice
    assert error(result, run, name) < 0.04 * error(result, run, "synchrotron")
    np.testing.assert_allclose(hp.read_map(tmp_path / f"maps/{name}.fits"), result.map(name), rtol=1e-5)
    np.testing.assert_array_equal(hp.read_map(tmp_path / f"errors/{name}.fits"), result.error_map(name))
    for field in result.fields:
        if not any(re.search(rf"\b{field}\b", own) for own in result.notices):
            assert error(result, run, field, HIGH) < 0.2 * truth(run, field)[HIGH].std()


def test_a_doubt_that_is_given_is_held(run):
    changes = {"dust": {"temperature": 0, "beta": 0.11}, "synchrotron": {"curvature": 0.02, "channel": 0.03}}
    components = [own.replace(doubt=changes.get(own.kind, {})) for own in run.components if not own.local]
    result = daskmem.separate(run.replace(components=components, lmax=40))
    assert result.fitted["dust.beta"]["sigma"] == 0.11
    assert result.fitted["synchrotron.curvature"]["sigma"] == 0.02
    assert "dust.temperature" not in result.fitted
    assert "dust_temperature" not in result.parameters
    assert result._run["local_priors"]["doubts"]["synchrotron"]["channel"] == 0.03


def test_wiener_is_the_limit_of_maximum_entropy(toy):
    def dust(**keys):
        return daskmem.separate(toy.run(solver={"priors": "local", **keys})).map("dust")

    wiener = dust(method="wiener")
    assert rms(dust(alpha=1e4) - wiener) < 1e-5 * rms(wiener)
    assert rms(dust(alpha=0.1) - wiener) > 1e-3 * rms(wiener)


def test_exact_laws_and_next_to_no_noise_give_the_truth():
    toy, exact = Toy(sigma=1e-6), {"beta": 0, "channel": 0}
    components = [
        {"kind": "synchrotron", "doubt": exact},
        {"kind": "dust", "doubt": exact | {"temperature": 0}},
    ]
    result = daskmem.separate(toy.run(components=components, solver={"priors": "local"}))
    for name in result.fields:
        assert rms(result.map(name) - toy.truth(name)) < 0.02 * rms(toy.truth(name))


def test_apply_gives_the_same_maps_and_is_linear_for_wiener(run, result):
    with pytest.warns(daskmem.Notice, match="not linear"):
        again = daskmem.apply(result, run)
    for name in (*result.fields, *result.sums):
        np.testing.assert_allclose(again.map(name), result.map(name), atol=0.01 * rms(result.error_map(name)))
    linear = daskmem.separate(run.replace(lmax=40, solver={"priors": "local", "method": "wiener"}))
    maps = {own.name: hp.read_map(own.map.file) for own in run.channels}
    doubled = daskmem.apply(linear, {name: 2 * pixels for name, pixels in maps.items()})
    np.testing.assert_allclose(doubled.map("dust"), 2 * linear.map("dust"), atol=0.01)


def test_q_and_u_with_a_cut_splits_and_uneven_noise(tmp_path):
    run = simulated(tmp_path / "sky", stokes="IQU", splits=True, cut_degrees=5, instrument="planck2018")
    run = without(run, "cib", "tsz", "spinning_dust")
    result, seen = daskmem.separate(run, tmp_path / "out", report=False), latitude(NSIDE) > 10
    assert not result.map("freefree")[1:].any()
    for name in ("synchrotron", "dust"):
        wrong, true = (result.map(name) - truth(run, name))[1:, seen], truth(run, name)[1:, seen]
        stated, noise = (result.error_map(name, own)[1:, seen] for own in (False, True))
        half = result.half_difference(name)[1:, seen]
        loud = noise > np.quantile(noise, 0.7)
        assert rms(wrong) < 0.09 * rms(true)
        assert rms(stated) == pytest.approx(rms(wrong), rel=0.2)
        assert rms(half[loud]) > 1.25 * rms(half[~loud])
        for region in (loud, ~loud):
            assert rms(half[region]) == pytest.approx(rms(noise[region]), rel=0.08)
        assert np.all(result.error_map(name)[:, latitude(NSIDE) < 4] == hp.UNSEEN)


def test_output_fields_limits_the_maps(run, result, tmp_path):
    output = {"fwhm_arcmin": FWHM, "fields": ["dust_beta"]}
    few = daskmem.separate(run.replace(output=output), tmp_path, report=False)
    assert {path.stem for path in tmp_path.glob("maps/*")} == {"dust", "dust_beta", "dust_temperature"}
    np.testing.assert_allclose(few.map("freefree"), result.map("freefree"), atol=0.01)
    with pytest.raises(daskmem.InputError, match="left 'freefree' out"):
        few.error_map("freefree")


@pytest.mark.quick
@pytest.mark.parametrize(
    ("component", "keys", "cause"),
    [
        (
            {"kind": "dust", "doubt": {"peak": 1}},
            {},
            "dust has no 'peak'; it takes temperature or beta or channel",
        ),
        ({"kind": "dust", "doubt": {"channel": 2}}, {}, "so 2% is 0.02"),
        ({"kind": "dust", "doubt": {"beta": -1}}, {}, "doubt"),
        ({"kind": "ksz"}, {}, "kinetic SZ"),
        ({"kind": "dust", "spectrum": np.ones(33)}, {}, "`spectrum` is for the per-mode solve"),
        ({"kind": "dust"}, {"output": {"unbiased": True}}, "`unbiased` is for the per-mode solve"),
        ({"kind": "dust"}, {"spectra": {}}, "no bandpowers"),
        ({"kind": "line", "lines_ghz": [900], "responses": {}}, {}, "no channel sees it"),
    ],
)
def test_what_local_priors_refuse(toy, component, keys, cause):
    with pytest.raises(daskmem.InputError, match=cause):
        daskmem.check(toy.run(components=[{"kind": "cmb"}, component], solver={"priors": "local"}, **keys))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("components", "priors", "remark"),
    [
        ([{"kind": "dust", "doubt": {"beta": 0.1}}], "global", "the `doubt` of dust has no effect"),
        ([{"kind": "dust", "expand": {"beta": 1}}], "local", "`expand` and `fit` of dust have no effect"),
        ([], "local", 'priors = "local" has no effect'),
    ],
)
def test_a_key_with_no_effect_is_named(toy, components, priors, remark):
    assert remark in " ".join(daskmem.check(toy.run(components=components, solver={"priors": priors})))


def test_the_real_sky_has_its_landmarks_in_the_right_maps(data):
    result = daskmem.separate(real.real_run(data / "real_sky", real.ZERO_LEVELS).replace(lmax=200))
    found = real.regions(result)
    for region, name in {"North Polar Spur": 0, "Gum Nebula": 1, "zeta Ophiuchi": 1}.items():
        assert found[region][name] == pytest.approx(sum(found[region]), rel=0.2)
