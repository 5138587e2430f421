"""Missing pixels, however they are marked, give the result that a mask gives."""

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from toy import Toy, assert_same, latitude, said

import daskmem
from daskmem.api import checking
from daskmem.engine.plan import Plan

PIXELS = np.arange(3072)
HOLES = {
    "plane": latitude(16) < 15,
    "most": hp.pix2vec(16, PIXELS)[0] < 0.5,
    "three": np.isin(PIXELS, [100, 1500, 2900]),
    "two": np.isin(PIXELS, [5, 2000]),
    "one": PIXELS == 777,
}


@pytest.fixture(scope="module")
def masked(toy):
    return {name: daskmem.separate(toy.run(mask=~hole)) for name, hole in HOLES.items()}


@pytest.mark.parametrize(
    ("hole", "mark", "word"),
    [
        ("plane", 0, "exactly zero"),
        ("most", 0, "exactly zero"),
        ("three", 0, "exactly zero"),
        ("plane", -12.5, "-12.5"),  # zeros, from which a mean was then taken
        ("most", 1e-6 * hp.UNSEEN, "-1.6375e+24"),
        ("one", 1e6 * hp.UNSEEN, "UNSEEN values that were rescaled"),
        ("one", -999, "-999"),
        ("one", -5e5, "-500000"),
        ("one", 1e20, "beyond any sky"),
        ("two", -999 * 1.287, "-1285.71"),
        ("three", 4321, "4321"),
        ("plane", np.resize([0, -9999, 1e12, 3e12], 3072), "exactly zero"),
        ("plane", -1e15 * (1 + PIXELS), "beyond any sky"),  # smeared by some processing
    ],
)
def test_marks_in_a_map(toy, masked, hole, mark, word):
    result = daskmem.separate(toy.run_with(1, map=np.where(HOLES[hole], mark, toy.maps[1])))
    assert_same(result, masked[hole])
    assert f"{HOLES[hole].sum()} pixels" in result.notices[0] and word in result.notices[0]


@pytest.mark.parametrize(
    ("hole", "key", "flag"),
    [
        ("three", "variance", 1e12),
        ("three", "variance", 1e4),
        ("plane", "variance", 1e4),
        ("one", "variance", 1e300),
        ("most", "variance", 1e8 * (1 + PIXELS)),
        ("plane", "inverse_variance", 1e-20),
    ],
)
def test_flags_in_a_noise_map(toy, masked, hole, key, flag):
    noise = np.where(HOLES[hole], flag, toy.variance[1] ** (1 if key == "variance" else -1))
    result = daskmem.separate(toy.run_with(1, **{"variance": None, key: noise}))
    assert_same(result, masked[hole])
    assert f"{HOLES[hole].sum()} pixels of the array have an enormous variance" in result.notices[0]


def test_flagged_hits_leave_the_depth_to_the_others(toy, masked):
    seen = ~HOLES["three"]
    depth = np.sqrt(toy.variance[1][seen].mean()) * hp.nside2resol(16, arcmin=True)
    keys = {"hits": np.where(seen, 1 / toy.variance[1], 1e-12), "depth": f"{depth:.12f} uK_CMB arcmin"}
    assert_same(daskmem.separate(toy.run_with(1, variance=None, **keys)), masked["three"])


def test_marks_under_a_mask_need_no_mention(toy):
    assert said(toy.run_with(1, map=toy.maps[1] * ~HOLES["plane"]).replace(mask=~HOLES["plane"])) == ""


@given(st.sampled_from([0.01, 0.3, 5, 40, 150]), st.sampled_from([1, 2, 8]), st.integers(0, 99))
def test_rounded_and_upgraded_maps_have_no_marks(step, finer, seed):
    sky = Toy(16, 32, seed=seed)
    pixels = hp.ud_grade(step * np.round(sky.maps[seed % 4] / step), 16 * finer).astype(np.float32)
    channel = sky.channel(1, map=pixels, variance=None, depth="10 uK_CMB deg")
    assert "missing" not in said(sky.run(channels=[channel], components=[{"kind": "cmb"}]))


def test_real_differences_in_depth_are_kept(toy):
    z = hp.pix2vec(16, PIXELS)[2]
    for pattern in (
        np.where(z > 0, 1, 1000),
        np.exp(8 * z),
        np.where(z > 0.9, 1e-3, 1),
        np.where(z > 0.95, 1e-5, 1),
    ):
        noise = np.sqrt(9 * pattern) * np.random.default_rng(0).normal(size=3072)
        assert "missing" not in said(toy.run_with(1, map=toy.maps[1] + noise, variance=9 * pattern))


def test_chunks_do_not_change_what_is_found(monkeypatch):
    sky, hole = Toy(64, 16), np.arange(49152) % 5000 == 0
    run = sky.run_with(
        1, map=np.where(hole, -77.7e3, sky.maps[1]), variance=np.where(np.roll(hole, 9), 1e9, 9)
    )
    expected = said(run)
    monkeypatch.setattr(checking, "plan_for", lambda *_: Plan(2, 4096, 300, True, 24, 11))
    assert said(run) == expected and expected.count("10 pixels") == 2


def test_flags_of_every_size(toy):
    variance = toy.variance[1].copy()
    variance[:3000:500] *= 10 ** np.array([1.5, 3, 4.5, 6, 7.5, 9])
    assert "5 pixels of the array have an enormous variance" in said(toy.run_with(1, variance=variance))


def test_marks_that_were_processed():
    sky, seen = Toy(32, 64), latitude(32) > 15
    flattened = np.asarray(hp.remove_dipole(sky.maps[1] * seen))
    assert "is flat, or fades towards zero" in said(sky.run_with(1, map=flattened))
    assert "exactly zero" in said(sky.run_with(3, map=(sky.maps[3] - sky.maps[3].min()) * seen))
    hole = hp.pix2vec(64, np.arange(49152))[0] > 0.9
    blended = hp.ud_grade(np.where(hole, -9999, hp.ud_grade(sky.maps[1], 64)), 32)
    assert f"{np.count_nonzero(hp.ud_grade(hole * 1.0, 32))} pixels" in said(sky.run_with(1, map=blended))
