"""Results that cannot be true draw a warning, with a figure and a cause."""

import re

import checks
import healpy as hp
import local
import numpy as np
import pytest
import template_sky
from deep_toy import DeepToy, outcome
from toy import FIELDS, latitude, random_alm, said

import daskmem

MODEL = [{"kind": kind} for kind in FIELDS]


@pytest.fixture(scope="module")
def sky():
    return DeepToy(2)


@pytest.mark.parametrize("components", [[], MODEL])
def test_overstated_noise_and_the_negative_spectrum_that_it_gives(sky, components):
    text = outcome(sky.run(each=lambda i: {"depth_p": "12 uK_CMB arcmin"}, components=components))[1]
    assert float(re.search(r"stated noise is too high: .*'95' \((\S+)\)", text)[1]) == pytest.approx(
        1 / 9, rel=0.2
    )
    assert re.search(r"BB of cmb is negative by \d\d+ sigma .* noise is too high, most likely in", text)


def test_understated_noise_in_one_channel(sky):
    text = outcome(sky.run(each=lambda i: {"depth_p": "1 uK_CMB arcmin"} if i == 2 else {}))[1]
    assert 4 < float(re.search(r"stated noise is too low: channels '68' \((\S+)\) show", text)[1]) < 17


def as_scalars(maps):
    turn = hp.Rotator(coord="GC")
    return np.array([turn.rotate_map_alms(own, use_pixel_weights=False, lmax=95) for own in maps])


@pytest.mark.parametrize(
    "spoil", [lambda maps: maps * [[1], [1], [-1]], lambda maps: maps[[0, 2, 1]], as_scalars]
)
def test_b_that_rivals_e(sky, spoil):
    text, spectra = (
        outcome(sky.run(maps=list(map(spoil, sky.skies)) + sky.noise()))[1],
        hp.anafast(spoil(sky.cmb)),
    )
    true = spectra[2, 20:65].sum() / spectra[1, 20:65].sum()
    assert float(re.search(r"BB of cmb is (\S+) times its EE.*convention", text)[1]) == pytest.approx(
        true, rel=0.25
    )


def test_q_and_u_negated_in_every_map(tmp_path):
    run = daskmem.simulate(tmp_path, nside=64, instrument="litebird", stokes="IQU").replace(components=[])
    negated = [
        c.replace(map=hp.read_map(c.map.file, None) * [[1], [-1], [-1]], unit="uK_CMB")
        for c in run.channels[::2]
    ]
    level = float(re.search(r"TE of cmb is (\S+) .* negated", outcome(run.replace(channels=negated))[1])[1])
    assert level == pytest.approx(-1, abs=0.25)


@pytest.mark.parametrize("seed", [3021, 3061, 4061])
def test_a_steep_knee_draws_no_alarm(tmp_path, seed):
    """With these seeds, the channels' lowest modes of noise are alike by chance."""
    run, description = checks.good_run(tmp_path, seed, [32, 64, 128], is_spoiled=False)
    assert "so_lat" in description
    assert checks.false_alarm(run) == ""


@pytest.mark.parametrize(
    ("stokes", "spoiled", "spoil", "share"),
    [
        ("I", [3], lambda maps: 0.9 * maps, 0.053),
        ("QU", range(7), lambda maps: maps * [[1], [1], [-1]], None),
        ("I", range(7), lambda maps: -maps, None),
        ("QU", [], None, None),
    ],
)
def test_splits_whose_difference_holds_sky(sky, stokes, spoiled, spoil, share):
    first, second = (sky.skies + 2**0.5 * sky.noise() for _ in range(2))

    def splits(i):
        return {"map": None, "splits": [first[i], spoil(second[i]) if i in spoiled else second[i]]}

    text = outcome(sky.run(stokes, each=splits))[1]
    found = re.search("the splits disagree: .* channels (.*) hold", text)
    assert len(found[1].split(", ")) == len(spoiled) if spoiled else text == ""
    assert share is None or float(re.search(r"\((.*)\)", found[1])[1]) == pytest.approx(share, rel=0.1)


@pytest.mark.parametrize("stokes", ["I", "QU"])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda maps: maps * np.sin(np.pi / 2 * np.clip(latitude(32) / 15 - 1, 0, 1)) ** 2,
        lambda maps: maps * hp.smoothing(1.0 * (latitude(32) > 20), np.radians(10)),
        lambda maps: hp.smoothing(maps * (latitude(32) > 15), np.radians(2)),
    ],
)
def test_maps_that_were_apodised_or_whose_zeros_were_smoothed(sky, stokes, spoil):
    assert "fades towards zero" in said(sky.run(stokes, list(map(spoil, sky.maps))))
    assert said(sky.run(stokes, mask=latitude(32) > 15)) == ""


def test_a_wrong_model_is_caught_under_a_mask_and_its_advice_is_accepted(data, tmp_path):
    run = template_sky.simulate(data / "templates", tmp_path, nside=64, seed=0)
    model = [*local.MODEL[:4], {"kind": "dust", "expand": {"temperature": 2, "beta": 1}}]
    run, truth = run.replace(mask=local.faint_sky(run), components=model), hp.read_map(run.truth / "cmb.fits")
    result, text = outcome(run)
    gap = float(re.search(r"differs from a blind one by (\S+) uK.*Set local = true", text)[1])
    assert 0.3 < gap / np.std((result.map("cmb") - truth)[run.mask]) < 1.2


def test_advice_is_only_what_the_run_accepts(toy):
    holed = toy.run_with(1, mask=latitude(16) > 10)
    assert "coupled_iterations fills" in said(holed)
    assert "refused" not in said(holed.replace(solver={"coupled_iterations": 2}))
    coloured = [c.replace(knee_ell=10, knee_slope=-1) for c in holed.channels]
    for run in (holed.replace(components=[]), holed.replace(channels=coloured)):
        assert "different cuts" in said(run) and "coupled_iterations" not in said(run)


@pytest.mark.parametrize(
    ("sky_top", "fwhm", "is_aliased"), [(255, 30, True), (64, 30, False), (255, 240, False)]
)
def test_sky_beyond_the_pixels_that_turns_e_into_b(sky_top, fwhm, is_aliased):
    random, power = np.random.default_rng(0), daskmem.theory_spectrum(sky_top, "EE")
    e = hp.almxfl(random_alm(random, sky_top), np.sqrt(power) * hp.gauss_beam(np.radians(fwhm / 60), sky_top))
    maps = np.array(hp.alm2map([0 * e, e, 0 * e], 32))
    keys = {"unit": "uK_CMB", "fwhm_arcmin": fwhm, "depth_p": "3 uK_CMB arcmin"}
    channels = [
        {"name": ghz, "frequency_ghz": ghz, "map": maps + 0.0273 * random.normal(size=maps.shape), **keys}
        for ghz in (90, 150)
    ]
    text = said(daskmem.Run(lmax=64, stokes="QU", pixel_window=False, channels=channels))
    real = hp.anafast(maps, lmax=64, iter=0)[2][10:30].mean() / daskmem.theory_spectrum(64, "BB")[10]
    if is_aliased:
        assert float(re.search(r"has not faded.* roughly (\S+) times", text)[1]) == pytest.approx(
            real, rel=0.4
        )
    else:
        assert text == "" and real < 0.05


@pytest.mark.parametrize("floor", [0.05, 0.4])
def test_a_taper_that_does_not_reach_zero(sky, floor):
    taper = floor + (1 - floor) * np.sin(np.pi / 2 * np.clip(latitude(32) / 18 - 0.7, 0, 1)) ** 2
    assert "Were the maps apodised" in outcome(sky.run("I", sky.maps * taper))[1]


@pytest.mark.parametrize(
    ("stokes", "factors", "sigmas", "words"),
    [
        ("QU", [[[1], [1], [-1]]] * 2 + [1, 1], [1] * 4, "do not hold the same sky"),
        ("I", [0.8, 0.8, 1, 1], [1] * 4, "do not hold the same sky"),
        ("I", [1] * 3, [1, 2, 1], "has 1.5 times the noise power"),
        ("QU", [1] * 5, [1] * 5, ""),
    ],
)
def test_many_splits_that_differ_in_a_way_that_their_half_difference_hides(
    sky, stokes, factors, sigmas, words
):
    splits = np.array(
        [sky.skies * own + sigma * sky.noise() for own, sigma in zip(factors, sigmas, strict=True)]
    )
    text = said(sky.run(stokes, each=lambda i: {"map": None, "splits": list(splits[:, i])}))
    assert words in text if words else text == ""
