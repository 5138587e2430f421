"""The local CMB takes all that the per-mode solve takes, and needs no model."""

import json

import healpy as hp
import local_errors
import numpy as np
import pytest
import xarray
import zarr
from toy import Toy, assert_same, latitude, redone

import daskmem
from daskmem.api import checking
from daskmem.engine.plan import Plan

LOCAL_CMB = {"kind": "cmb", "local": True}


@pytest.fixture(scope="module")
def sky():
    """With foregrounds so bright that no channel is near the CMB as it stands."""
    return Toy(32, 64, sigma=1.5, foregrounds=10)


@pytest.fixture(scope="module")
def blind(sky):
    return daskmem.separate(sky.run(components=[]))


@pytest.fixture(scope="module")
def realistic(tmp_path_factory):
    run = daskmem.simulate(tmp_path_factory.mktemp("sky"), nside=64, sky="realistic", seed=7)
    return run, hp.read_map(run.truth / "cmb.fits"), daskmem.separate(run)


def error(result, sky, where=slice(None)):
    return np.std((result.map("cmb") - sky.truth("cmb", result.nside))[where])


@pytest.mark.quick
def test_with_no_model_it_loses_only_what_learning_costs(sky, blind):
    assert blind.fields == blind.local == ("cmb",) and blind.notices == ()
    # Learning three weights from 65^2 modes, a plain ILC with no bands or zones loses this much by chance.
    chance = sky.truth("cmb").var() * 3 / 65**2
    assert error(blind, sky) ** 2 < error(daskmem.separate(sky.run(given=True)), sky) ** 2 + 2 * chance
    assert_same(daskmem.separate(sky.run(components=[LOCAL_CMB])), blind, 1e-6)


def test_on_a_realistic_sky_it_beats_a_model_which_is_warned_of(realistic):
    run, truth, result = realistic
    components = [{"kind": kind} for kind in ("cmb", "synchrotron", "freefree", "dust")]
    with pytest.warns(
        daskmem.Notice, match=r"differs from a blind one by [\d.]+ uK.*allow [\d.]+ uK.*local = true"
    ):
        modelled = daskmem.separate(run.replace(components=components))
    assert np.std(result.map("cmb") - truth) < 0.07 * np.std(modelled.map("cmb") - truth)
    trusted = result.confidence_mask("cmb")
    assert 0.65 < trusted.mean() < 0.85 and trusted[latitude(64) < 2].mean() < 0.05
    assert np.std((result.map("cmb") - truth)[trusted]) < 1.4 and result.notices == ()


@pytest.mark.quick
def test_the_map_is_the_textbook_sum_with_the_stored_weights(sky, blind):
    expected = local_errors.through_weights(blind, sky.run(components=[]), sky.maps)
    assert np.linalg.norm(blind.alm("cmb") - expected) < 0.03 * np.linalg.norm(blind.alm("cmb") - sky.alm[0])
    weights = zarr.open_array(f"{blind.folder}/run.zarr/cell_weights/cmb/T")[:]
    np.testing.assert_allclose(weights.sum(axis=-1), 1, rtol=1e-13)


def test_single_precision_inputs_give_the_same_map(sky, blind):
    channels = [sky.channel(i, map=sky.maps[i].astype(np.float32)) for i in range(4)]
    assert_same(daskmem.separate(sky.run(components=[], channels=channels)), blind, 1e-4)


def test_units_and_the_order_of_channels_change_nothing(sky, blind):
    channels = [
        sky.channel(i, map=1e-6 * sky.maps[i], variance=1e-12 * sky.variance[i], unit="K_CMB") for i in (2, 0)
    ]
    assert_same(
        daskmem.separate(sky.run(components=[], channels=[*channels, sky.channel(3), sky.channel(1)])),
        blind,
        1e-4,
    )


@pytest.mark.parametrize("plan", [Plan(2, 4096, 300, True, 24, 11), Plan(1, 8192, 700, False, 32, 16)])
def test_chunks_change_nothing(sky, monkeypatch, plan):
    run = sky.run(components=[LOCAL_CMB, {"kind": "dust"}], mask=latitude(32) > 9, output={"nside": 64})
    expected = daskmem.separate(run)
    monkeypatch.setattr(checking, "plan_for", lambda *_: plan)
    assert_same(result := daskmem.separate(run), expected, 1e-5)
    np.testing.assert_allclose(result.error_map("cmb"), expected.error_map("cmb"), rtol=5e-5)


def coarse(sky, i):
    pixels = hp.alm2map(hp.almxfl(sky.signal[i], np.arange(65) < 48), 16)
    return sky.channel(i, map=pixels + np.random.default_rng(i).normal(size=3072), variance=np.ones(3072))


def smoothed(sky, i):
    alm = hp.almxfl(hp.map2alm(sky.maps[i], 64), hp.gauss_beam(np.radians(5), 64) / sky.beams[i])
    return sky.channel(i, map=hp.alm2map(alm, 32), smoothed_to_arcmin=300)


@pytest.mark.parametrize(
    ("changes", "limit"),
    [
        (lambda sky: {"channels": [sky.channel(2), sky.channel(3)]}, 0.06),
        (lambda sky: {"channels": [sky.channel(i) for i in (0, 2, 3)]}, 0.05),
        (lambda sky: {"channels": [coarse(sky, 0), *map(sky.channel, (1, 2, 3))]}, 0.05),
        (
            lambda sky: {"channels": [smoothed(sky, 0), smoothed(sky, 1), sky.channel(2), sky.channel(3)]},
            0.05,
        ),
        (
            lambda sky: {
                "channels": [
                    sky.channel(0, fwhm_arcmin=None, beam=sky.beams[0, :31]),
                    *map(sky.channel, (1, 2, 3)),
                ]
            },
            0.05,
        ),
        (
            lambda sky: {
                "channels": [
                    sky.channel(i, bandpass=[[0.999 * f, 1], [1.001 * f, 1]]) for i, f in enumerate(sky.ghz)
                ]
            },
            0.05,
        ),
        (lambda sky: {"lmax": 95}, 0.06),
        (lambda sky: {"local": {"bands": [0, 30], "zones": 1}}, 0.06),
        (lambda sky: {"local": {"bands": [5, 9, 20, 40, 900], "zones": 9}, "calibration": "given"}, 0.05),
        (lambda sky: {"subtract": "dipole", "fill": "zero"}, 0.05),
    ],
)
def test_it_takes_what_the_per_mode_solve_takes(sky, changes, limit):
    result = daskmem.separate(sky.run(components=[], **changes(sky)))
    assert error(result, sky) < limit * sky.truth("cmb").std()
    assert 0.5 < result.map_error("cmb") / error(result, sky) < 2  # chance has only three degrees of freedom


@pytest.mark.parametrize("lmax", [2, 3, 7, 11])
def test_any_lmax_runs_and_too_few_modes_are_warned_of(toy, lmax):
    with pytest.warns(daskmem.Notice, match="too few to learn"):
        result = daskmem.separate(toy.run(components=[], lmax=lmax))
    assert (
        np.isfinite([result.map("cmb"), result.error_map("cmb")]).all()
        and np.isfinite(result.spectrum("cmb")[0]).all()
    )


def test_where_every_beam_has_ended_there_is_nothing(sky):
    channels = [sky.channel(i, fwhm_arcmin=None, beam=sky.beams[i, : 41 + i]) for i in range(4)]
    result = daskmem.separate(sky.run(components=[], channels=channels))
    alm, sigma = result.alm("cmb"), result.spectrum("cmb")[1]
    assert not alm[sky.ell > 43].any() and np.isinf(sigma[44:]).all() and np.isfinite(sigma[2:44]).all()
    assert np.std((alm - sky.alm[0])[sky.ell < 35]) < 0.1 * np.std(sky.alm[0, sky.ell < 35])


def test_what_the_errors_cannot_show_is_warned_of(sky):
    ended = [sky.channel(i, fwhm_arcmin=None, beam=sky.beams[i, :41]) for i in range(3)]
    cases = {
        "lower limits": {"channels": [sky.channel(1), sky.channel(2)]},
        "only channel '353' reaches l = 64": {"channels": [*ended, sky.channel(3)]},
    }
    for message, changes in cases.items():
        with pytest.warns(daskmem.Notice, match=message):
            daskmem.separate(sky.run(components=[], **changes))


def test_a_patch_of_three_percent():
    sky = Toy(128, 256, sigma=0.5, foregrounds=10)
    patch, inner = (
        hp.rotator.angdist([0, 0.6, 0.8], hp.pix2vec(128, np.arange(12 * 128**2))) < np.radians(r)
        for r in (20, 18)
    )
    result = daskmem.separate(sky.run(components=[], mask=patch))
    assert error(result, sky, inner) < 0.1 * sky.truth("cmb")[inner].std()
    power, sigma = (values[60:240] for values in result.spectrum("cmb"))
    assert abs(np.mean((power - sky.spectra[0, 60:240]) / sigma)) < 0.3
    assert not result.confidence_mask("cmb")[~patch].any() and np.all(
        result.error_map("cmb")[~patch] == hp.UNSEEN
    )


def test_what_lies_in_a_cut_changes_nothing(realistic):
    run, truth, _ = realistic
    seen = latitude(64) > 12
    result = daskmem.separate(run.replace(mask=seen))
    assert np.std((result.map("cmb") - truth)[seen]) < 0.045 * truth.std()
    maps = [np.where(seen, hp.read_map(c.map.file), 7).astype(np.float32) for c in run.channels]
    units = [hp.read_map(c.map.file, h=True)[1] for c in run.channels]
    channels = [
        c.replace(map=m, unit=dict(u)["TUNIT1"]) for c, m, u in zip(run.channels, maps, units, strict=True)
    ]
    assert_same(daskmem.separate(run.replace(mask=seen, channels=channels)), result, 1e-6)


@pytest.mark.parametrize("mask", [None, latitude(32) > 15])
def test_zero_levels_stay_out_of_the_cmb(sky, mask):
    channels = [sky.channel(i, map=sky.maps[i] + 3000 * (i + 1)) for i in range(4)]
    seen = slice(None) if mask is None else mask
    difference = (
        daskmem.separate(sky.run(components=[], channels=channels, mask=mask)).map("cmb") - sky.truth("cmb")
    )[seen]
    assert abs(difference.mean()) < 10 and difference.std() < 0.1 * sky.truth("cmb").std()


@pytest.mark.quick
def test_other_components_are_solved_with_the_cmb_known():
    sky = Toy(32, 64, sigma=1.5)
    blind = daskmem.separate(sky.run(components=[]))
    run = sky.run(components=[{"kind": "synchrotron"}, LOCAL_CMB, {"kind": "dust", "expand": {"beta": 0}}])
    result = daskmem.separate(run)
    np.testing.assert_allclose(result.map("cmb"), blind.map("cmb"), rtol=0, atol=1e-5)
    np.testing.assert_allclose(result.spectrum("cmb"), blind.spectrum("cmb"), rtol=1e-6)
    for name, limit in {"synchrotron": 0.24, "dust": 0.03}.items():
        real = np.std(result.map(name) - sky.truth(name))
        assert real < limit * sky.truth(name).std()
        assert result.map_error(name) == pytest.approx(real, rel=0.25)
    assert result.notices == () and result.local == ("cmb",)


def test_a_local_y_map_has_unit_response(tmp_path):
    y = hp.smoothing(np.random.default_rng(0).normal(size=12 * 32**2), np.radians(5)) * 3e-5
    run = daskmem.simulate(tmp_path, nside=32, sky="realistic", templates={"tsz": y})
    result = daskmem.separate(run.replace(components=[LOCAL_CMB, {"kind": "tsz", "local": True}]))
    truth, high = hp.read_map(tmp_path / "truth/tsz.fits"), latitude(32) > 20
    assert np.polyfit(truth[high], result.map("tsz")[high], 1)[0] == pytest.approx(1, abs=0.012)
    assert np.std((result.map("tsz") - truth)[high]) < 0.1 * truth.std() and result.unit("tsz") == "y"


@pytest.mark.quick
def test_the_files_the_report_and_the_summary(tmp_path, command):
    assert (
        command(
            "simulate", "--out", tmp_path / "sky", "--nside", 32, "--sky", "realistic", "--cut-degrees", 5
        )[0]
        == 0
    )
    assert "none: local" in command("check", tmp_path / "sky/run.toml")[1]
    status, printed, _ = command("separate", tmp_path / "sky/run.toml", "--out", out := tmp_path / "out")
    assert status == 0 and "gain.143" in printed and "trusted" in printed and "chi^2" not in printed
    result = daskmem.Result(out)
    expected = (
        result.error_map("cmb"),
        result.error_map("cmb", noise_only=True),
        result.confidence_mask("cmb"),
    )
    for folder, values in zip(("errors", "noise", "confidence"), expected, strict=True):
        np.testing.assert_array_equal(np.asarray(hp.read_map(out / folder / "cmb.fits")), values)
    assert (
        np.all(expected[0] >= expected[1]) and json.loads((out / "fitted.json").read_text()) == result.fitted
    )
    page = (out / "report.html").read_text(encoding="utf-8")
    assert all(part in page for part in ("zones at", "weights in the faintest", "rms error", "gain.143"))
    assert (
        xarray.open_datatree(out / "run.zarr", engine="zarr", consolidated=False)["zones/cmb"].sizes["band"]
        > 2
    )
    for call in (result.chi2, result.prior, lambda: result.weights("143")):
        with pytest.raises(daskmem.InputError, match="all its fields are local"):
            call()
    assert redone(daskmem.separate(tmp_path / "sky/run.toml", out, report=False)) == []


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"components": [{"kind": "dust", "local": True}]}, "only cmb and tsz can be local"),
        ({"components": [{**LOCAL_CMB, "spectrum": np.ones(99)}]}, "no prior"),
        ({"components": [{"kind": "tsz", "local": True, "expand": {"temperature": 1}}]}, "no expansion"),
        ({"components": [], "prior": {"fields": ["cmb"], "covariance": np.ones((99, 1, 1))}}, "has no prior"),
        ({"components": [], "channels": [Toy().channel(0)]}, "at least two channels"),
        ({"components": [], "solver": {"coupled_iterations": 2}}, "none may be local"),
        ({"components": [LOCAL_CMB, {**LOCAL_CMB, "name": "twin"}]}, "degenerate"),
        ({"components": [], "local": {"bands": [20, 10]}}, "rising"),
        ({"components": [], "local": {"zones": 0}}, "zones"),
    ],
)
def test_what_cannot_be_local_is_explained(toy, changes, message):
    with pytest.raises(daskmem.InputError, match=message):
        daskmem.check(toy.run(**changes))
