"""Deep channels on a patch, beside the satellite alone and the same channels on the whole sky."""

from functools import cache

import healpy as hp
import numpy as np
import pytest
from joint_toy import (
    EDGE,
    INSIDE,
    METHODS,
    MODEL,
    NSIDE,
    OUTSIDE,
    PATCH,
    JointToy,
    by_zone,
    degrees_inside,
    holes,
    rms,
)
from toy import latitude, said

import daskmem
from daskmem.engine import Plan
from daskmem.stages import budget

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SKY = JointToy()


@cache
def solved(method, deep="patch"):
    where = {"patch": PATCH, "nowhere": None, "everywhere": np.ones_like(PATCH)}[deep]
    return daskmem.separate(SKY.run(where, stokes="IQU", **METHODS[method]))


def over_the_bounds(result, method, field="cmb"):
    """(stokes, 3): the error inside over the best, and at the edge and outside over the satellite's."""
    found = by_zone(SKY.error(result, field))
    best, alone = (by_zone(SKY.error(solved(method, own), field)) for own in ("everywhere", "nowhere"))
    return found / np.column_stack([best[:, 0], alone[:, 1:]])[: len(found)]


@pytest.mark.parametrize(
    ("method", "inside"),
    [
        # The local weights' chance error rules this sky's intensity, and a patch has few modes at low l.
        pytest.param("local", [1.9, 1.16, 1.16], marks=pytest.mark.quick),
        ("per mode", [1.08] * 3),
        ("priors", [1.08] * 3),
    ],
)
def test_each_channel_serves_where_it_has_data(method, inside):
    result = solved(method)
    ratios = over_the_bounds(result, method)
    assert np.all(ratios[:, 0] < inside) and np.all(ratios[:, 1] < 0.95) and np.all(ratios[:, 2] < 1.03)
    assert [notice for notice in result.notices if "measure synchrotron poorly" not in notice] == []
    again = daskmem.apply(result, SKY.run(stokes="IQU", **METHODS[method]))
    np.testing.assert_allclose(again.map("cmb"), result.map("cmb"), atol=2e-3)
    if method != "local":
        assert np.all(over_the_bounds(result, method, "dust") < 1.15)


@pytest.mark.parametrize("method", ["local", "per mode"])
def test_spectra_are_right(method):
    for pair, share in {"TT": 1, "EE": 0.04, "BB": 0.01}.items():
        power, sigma = solved(method).spectrum("cmb", pair)
        pulls = ((power - share * SKY.spectra[0]) / sigma)[4:]
        assert abs(pulls.mean()) < 0.15 and 0.8 < pulls.std() < 1.15


@pytest.mark.parametrize(("method", "field", "tolerance"), [("local", "cmb", 0.25), ("priors", "dust", 0.15)])
def test_error_maps_follow_the_footprints(method, field, tolerance):
    result = solved(method)
    np.testing.assert_allclose(by_zone(result.error_map(field)), by_zone(SKY.error(result, field)), tolerance)


@pytest.mark.parametrize("method", ["local", "per mode"])
def test_the_half_difference_is_as_deep_as_the_map(method):
    def halves(i):
        return {"splits": [SKY.maps[i] + sign * SKY.other_noise[i] for sign in (1, -1)]}

    result = daskmem.separate(SKY.run(changes=halves, **METHODS[method]))
    noise = daskmem.apply(
        result, {c.name: SKY.other_noise[i, 0] for i, c in enumerate(SKY.run().channels)}
    ).map("cmb")
    np.testing.assert_allclose(by_zone(result.half_difference("cmb")), by_zone(noise), rtol=0.03)
    assert rms(noise[INSIDE]) < 0.3 * rms(noise[OUTSIDE])


@pytest.mark.parametrize("keys", [{"solver": {"coupled_iterations": 10}}, {"output": {"unbiased": True}}])
def test_the_other_per_mode_solves(keys):
    result = daskmem.separate(SKY.run(components=MODEL, **keys))
    assert np.all(over_the_bounds(result, "per mode") < [1.08, 0.85, 1.04])


@pytest.mark.parametrize("method", ["local", "per mode"])
def test_holes_of_its_own_in_every_channel(method):
    """That makes far more regions than are kept apart. No sky is lost."""
    run = SKY.run(changes=lambda i: {"mask": holes(i) & (PATCH | (i < 5))}, **METHODS[method])
    result = daskmem.separate(run)
    assert result._run["sky_fraction"] == 1
    assert np.all(
        over_the_bounds(result, method) < [1.25, 1.08, 1.06] * over_the_bounds(solved(method), method)[0]
    )


def test_a_cut_that_all_share():
    seen = latitude(NSIDE) > 10
    result = daskmem.separate(SKY.run(mask=seen, stokes="IQU"))
    assert result._run["sky_fraction"] == seen.mean()
    far = latitude(NSIDE) > 15
    ratios = by_zone(SKY.error(result), far) / by_zone(SKY.error(solved("local")), far)
    assert np.all(ratios < [1.3, 1.07, 1.07])


@pytest.mark.parametrize(
    ("method", "centre"),
    [("local", (220, 40)), ("local", (80, 30)), ("per mode", (220, 40)), ("priors", (80, 30))],
)
def test_no_survey_sees_all(method, centre):
    """Against each alone, on small scales. The satellite's edge, which has no guide, costs a quarter."""
    north = degrees_inside(centre, 50 if centre[0] > 200 else 70)
    run = SKY.run(changes=lambda i: {"mask": north > 0} if i < 5 else {}, **METHODS[method])
    result = daskmem.separate(run)
    assert result._run["sky_fraction"] == np.mean(PATCH | (north > 0))

    def fine_error(result, where):
        error = SKY.error(result)[0]
        return rms((error - hp.smoothing(error, np.radians(4), iter=0))[where])

    deep_bound = 1.2 if centre[0] > 200 else 1.3
    for channels, where, bound in (
        (run.channels[:5], (north > 15) & OUTSIDE, 1.05),
        (run.channels[5:], INSIDE, deep_bound),
    ):
        alone = daskmem.separate(run.replace(channels=channels))
        assert fine_error(result, where) < bound * fine_error(alone, where)


def test_a_patch_too_small_to_learn_from_does_no_harm():
    result = daskmem.separate(SKY.run(degrees_inside(radius=3) > 0))
    assert np.all(by_zone(SKY.error(result)) < 1.03 * by_zone(SKY.error(solved("local", "nowhere")))[0])


@pytest.mark.parametrize("gain", [1.02, 1.5])
def test_a_deep_channels_gain_is_fitted_on_its_patch(gain):
    result = daskmem.separate(SKY.run(changes=lambda i: {"map": SKY.maps[i] * (gain if i == 6 else 1)}))
    found = [result.fitted[f"gain.{name}"]["value"] for name in ("150", "100", "40")]
    assert found[0] / found[1] == pytest.approx(gain, rel=0.003)
    assert found[2] / found[1] == pytest.approx(1, rel=0.003)
    assert any("channel '150' is used with a fitted gain" in own for own in result.notices) == (gain > 1.1)


def test_a_deep_channel_in_the_wrong_convention_is_named():
    flipped = {"map": SKY.maps[6] * [[1], [1], [-1]]}
    result = daskmem.separate(SKY.run(stokes="QU", changes=lambda i: flipped if i == 6 else {}))
    assert ["channel '150' is left out" in notice for notice in result.notices] == [True]


def test_bandpowers_count_the_noise_of_each_region():
    """The sky is made faint, so that a wrong noise would show."""
    faint = {i: {"map": SKY.noise[i] + (SKY.maps[i] - SKY.noise[i]) / 30} for i in range(8)}
    result = daskmem.separate(SKY.run(changes=faint.get, spectra={"bins": [10, 40, 70, 100, 128]}))
    found = result.bandpowers("cmb")
    expected = found.windows @ hp.alm2cl(SKY.alm[0, 0]) / 900
    assert np.all(np.abs(found.values - expected) < 2 * found.sigma)


def test_blocked_and_resumed_runs_are_the_same(tmp_path, monkeypatch):
    run = SKY.run(components=[{"kind": "cmb", "local": True}, *MODEL[1:]])
    expected = daskmem.separate(run)
    daskmem.separate(run.replace(channels=SKY.run(EDGE).channels), tmp_path, report=False)
    monkeypatch.setattr(budget, "local_plan", lambda *_: Plan(2, 8192, 2048, True, 64, 64))
    result = daskmem.separate(run, tmp_path, report=False)
    for name in result.fields:
        np.testing.assert_allclose(result.map(name), expected.map(name), atol=2e-3 * result.map_error(name))
    assert np.isnan(result.residual("150")).mean() == pytest.approx(1 - PATCH.mean(), abs=0.02)


@pytest.mark.quick
def test_what_is_said_of_lost_sky():
    assert 'coverage = "each" uses every channel' in said(SKY.run(coverage="common"))
    north = degrees_inside((220, 40), 50) > 0
    apart = SKY.run(changes=lambda i: {"mask": north} if i < 5 else {})
    assert 'leave no sky that all see; coverage = "each"' in said(apart.replace(coverage="common"))
    assert said(apart) == ""
    lone = apart.replace(channels=apart.channels[:6])
    assert "about 25% of the sky is seen by one channel alone" in said(lone)
    assert "no part of the sky is seen by enough channels" in said(lone.replace(channels=lone.channels[4:]))


@pytest.mark.quick
def test_equal_footprints_need_no_key(toy):
    run = toy.run(components=[], mask=latitude(toy.nside) > 10)
    each, common = (daskmem.separate(run.replace(coverage=own)) for own in ("each", "common"))
    np.testing.assert_array_equal(each.map("cmb"), common.map("cmb"))
