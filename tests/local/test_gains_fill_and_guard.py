import json

import healpy as hp
import local
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from toy import Toy, latitude

import daskmem
from daskmem.kernels.local import needlets, zones
from daskmem.kernels.local.gains import Measurement, fit_gains
from daskmem.kernels.sphere import modes
from daskmem.kernels.sphere.diffusion import Holes, with_margin


@pytest.fixture(scope="module")
def skies(tmp_path_factory):
    """By sky and gain error: the run, and the true CMB."""
    found = {}
    for sky in ("paper", "realistic"):
        for rms in (0, 0.005):
            run = daskmem.simulate(tmp_path_factory.mktemp(sky), nside=128, sky=sky, gain_rms=rms, seed=11)
            found[sky, rms] = run, hp.read_map(run.truth / "cmb.fits")
    return found


def error(case, **changes):
    run, truth = case
    result = daskmem.separate(run.replace(**changes))
    return np.std((result.map("cmb") - truth)[latitude(128) > 15]), result


@pytest.mark.parametrize("sky", ["paper", "realistic"])
def test_fitted_gains_undo_calibration_errors(skies, sky):
    clean, calibrated = error(skies[sky, 0], calibration="fit")
    assert {entry["value"] for entry in calibrated.fitted.values()} == {1}
    fitted, result = error(skies[sky, 0.005], calibration="fit")
    assert fitted < 1.1 * clean < 0.3 * error(skies[sky, 0.005], calibration="given")[0]
    value, sigma, measured = np.transpose([list(entry.values()) for entry in result.fitted.values()])
    true = np.array([*json.loads((skies[sky, 0.005][0].truth / "gains.json").read_text()).values()])
    measured = measured > 0
    assert measured[2:6].all() and not measured[7:].any() and np.all(value[~measured] == 1)
    assert np.all(np.abs(value - true / true[measured].mean())[measured] < 3 * sigma[measured])
    assert abs(value[5] / value[4] - true[5] / true[4]) < 2e-4


def test_a_gain_error_that_looks_like_a_foreground_does_no_harm(skies):
    run, truth = skies["realistic", 0]
    lowest = run.channels[0].replace(map=1.012 * hp.read_map(run.channels[0].map.file), unit="K_CMB")
    other = run.channels[4].replace(map=0.995 * hp.read_map(run.channels[4].map.file), unit="K_CMB")
    channels = [lowest, *run.channels[1:4], other, *run.channels[5:]]
    assert error((run, truth), channels=channels)[0] < 1.12 * error((run, truth))[0]


@pytest.mark.quick
def test_gain_errors_are_right_over_many_draws():
    random, pulls = np.random.default_rng(0), []
    foreground, noise = np.array([0.3, 0.05, 0.03, 0.1, 1.0]), np.array([3, 1, 0.5, 1, 4]) * 1e-4
    for _ in range(200):
        true = 1 + 0.005 * random.normal(size=5)
        maps = np.outer(true, random.normal(size=4000)) + np.outer(
            true * foreground, random.normal(size=4000)
        )
        maps += np.sqrt(noise)[:, None] * random.normal(size=maps.shape)
        value, sigma, measured, _ = fit_gains(
            [Measurement(np.arange(5), maps @ maps.T / 4000, noise, 4000)], np.ones(5)
        )
        pulls += list(((value - true / true[measured].mean()) / sigma)[measured])
    assert len(pulls) > 600 and abs(np.mean(pulls)) < 0.1 and 0.82 < np.std(pulls) < 1.05


def with_beams(sky, widths, gains=(1, 1, 1, 1)):
    """The toy's channels through other beams, in arcmin."""
    random, channels = np.random.default_rng(0), []
    for i, (width, gain) in enumerate(zip(widths, gains, strict=True)):
        alm = gain * sky.mixing[i] @ sky.alm * hp.gauss_beam(np.radians(width / 60), sky.lmax)[sky.ell]
        pixels = hp.alm2map(alm, sky.nside) + np.sqrt(sky.variance[i]) * random.normal(size=len(sky.maps[i]))
        channels.append(sky.channel(i, map=pixels, fwhm_arcmin=width))
    return channels


@pytest.mark.quick
def test_a_channel_with_a_wide_beam_gets_its_gain_from_a_lower_band():
    sky, widths = Toy(64, 160, sigma=0.5), (60, 300, 60, 60)
    run = sky.run(components=[], channels=with_beams(sky, widths, (1, 1.02, 1, 1)))
    fitted, given = (daskmem.separate(run.replace(calibration=choice)) for choice in ("fit", "given"))
    assert np.std(fitted.map("cmb") - sky.truth("cmb")) < 0.1 * np.std(given.map("cmb") - sky.truth("cmb"))
    assert fitted.fitted["gain.70"]["value"] / fitted.fitted["gain.143"]["value"] == pytest.approx(
        1.02, abs=0.0006
    )


@pytest.mark.parametrize("local", [True, False])
def test_cut_sky_spectra_hold_when_the_beams_die_long_before_lmax(local):
    sky = Toy(64, 190, sigma=1.0)
    run = sky.run(channels=with_beams(sky, [300] * 4), mask=latitude(64) > 15)
    result = daskmem.separate(run.replace(components=[]) if local else run)
    power, sigma = result.spectrum("cmb")
    assert np.sqrt(np.mean(((power - sky.spectra[0]) / sigma)[2:120] ** 2)) < 1.5
    assert not [notice for notice in result.notices if "blind" in notice]


def test_without_a_cmb_to_measure_gains_stay_at_one():
    sky = Toy(16, 32, sigma=3000.0)
    result = daskmem.separate(sky.run(calibration="fit"))
    assert [(entry["value"], entry["measured"]) for entry in result.fitted.values()] == [(1, False)] * 4


def test_a_mask_costs_the_local_cmb_little(tmp_path):
    run = daskmem.simulate(tmp_path, nside=256, sky="realistic", seed=11)
    inside, truth = local.faint_sky(run), local.true_map(run, "cmb")
    whole, masked = ((local.separated(run, mask=mask) - truth)[inside].std() for mask in (None, inside))
    assert masked < 1.35 * whole < 1.35 * 2.2


def test_a_smooth_fill_helps_the_per_mode_solve_beside_a_cut_and_leaves_spectra_alone(skies):
    (run, truth), height = skies["paper", 0], latitude(128)
    zero, smooth = (daskmem.separate(run.replace(mask=height > 10, fill=fill)) for fill in (None, "smooth"))
    near = [np.std((result.map("cmb") - truth)[(height > 10) & (height < 11)]) for result in (zero, smooth)]
    assert near[1] < 0.5 * near[0]
    np.testing.assert_allclose(smooth.spectrum("cmb"), zero.spectrum("cmb"), rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize(
    "mask", [None, latitude(128) > 10, latitude(128) > 40, np.arange(12 * 128**2) % 101 > 0]
)
def test_a_right_model_does_not_set_off_the_guard_and_a_wrong_one_does(skies, mask):
    right = daskmem.separate(skies["paper", 0][0].replace(mask=mask))
    assert not [notice for notice in right.notices if "blind" in notice]
    wrong = daskmem.separate(skies["paper", 0][0].replace(mask=mask, components=[{"kind": "cmb"}]))
    is_bad = np.std((wrong.map("cmb") - skies["paper", 0][1])[slice(None) if mask is None else mask]) > 15
    assert not is_bad or [notice for notice in wrong.notices if "local = true" in notice]


@pytest.mark.quick
def test_relaxing_solves_laplaces_equation_in_small_holes_however_the_map_is_cut():
    nside, random = 16, np.random.default_rng(0)
    values, is_hole = random.normal(size=3072), random.random(3072) < 0.15
    around = hp.get_all_neighbours(nside, np.arange(3072))[::2]
    mean = sparse.csr_array((np.full(around.size, 0.25), (np.tile(np.arange(3072), 4), around.ravel())))
    expected = sparse.linalg.spsolve(sparse.eye(3072) - sparse.diags(is_hole * 1.0) @ mean, values * ~is_hole)

    def filled(pixels):
        wide = with_margin(nside, pixels)
        Holes.of(is_hole[slice(*wide)], nside, wide).relax(part := (values * ~is_hole)[slice(*wide)])
        return part[pixels[0] - wide[0] : pixels[1] - wide[0]]

    np.testing.assert_allclose(filled((0, 3072)), expected, atol=3e-5)
    np.testing.assert_array_equal(
        np.concatenate([filled(part) for part in modes.spans(3072, 500)]), filled((0, 3072))
    )


@given(st.lists(st.integers(0, 80), max_size=8), st.integers(2, 60))
def test_the_squares_of_any_bands_sum_to_one(peaks, top):
    squares = sum(np.pad(h, (0, top + 1 - len(h))) ** 2 for h in needlets.cosine_windows(peaks, top))
    np.testing.assert_allclose(squares, np.arange(top + 1) > 1, rtol=0, atol=1e-14)


@given(st.integers(1, 20), st.data())
def test_alm_of_a_lower_lmax_are_found_as_healpy_finds_them(lmax, data):
    top, start = data.draw(st.integers(0, lmax)), data.draw(st.integers(0, modes.mode_count(lmax) - 1))
    span = start, data.draw(st.integers(start + 1, modes.mode_count(lmax)))
    ell, m = (values[slice(*span)] for values in hp.Alm.getlm(lmax))
    here, there = modes.within(lmax, span, top)
    assert list(here) == list(np.flatnonzero(ell <= top)) and list(there) == list(
        hp.Alm.getidx(top, ell[here], m[here])
    )


@given(st.integers(1, 6), st.integers(1, 7))
@pytest.mark.quick
def test_the_cell_kernels_equal_plain_sums(count, channels):
    random = np.random.default_rng(count)
    maps, seen = (
        random.normal(size=(channels, 300)).astype(np.float32),
        random.random(300).round(1).astype(np.float32),
    )
    places = (random.uniform(-0.2, 1.2, (2, 300)).clip(0, 1) * [[count - 1], [1]]).astype(np.float32)
    shares, table = zones.cell_shares(places, count), random.normal(size=(count, 2, channels))
    np.testing.assert_allclose(shares.sum(axis=(0, 1)), 1, atol=1e-6)
    weights = np.einsum("ztp,ztc->cp", shares, table)
    np.testing.assert_allclose(zones.at_places(table, places), weights, atol=1e-6)
    np.testing.assert_allclose(
        zones.weighted_sum(maps, places, table), np.sum(weights * maps, axis=0), atol=1e-5
    )
    covariance, pixels = zones.unpacked(zones.cell_sums(maps, places, seen, count), channels)
    shares *= seen
    expected = np.einsum("ztp,ap,bp->ztab", shares / shares.sum(axis=2, keepdims=True), maps, maps)
    np.testing.assert_allclose(covariance, expected, atol=1e-6)
    np.testing.assert_allclose(pixels, shares.sum(axis=2) ** 2 / np.sum(shares**2, axis=2), rtol=1e-6)
