"""Whatever the footprints and the method, a run gives finite maps or says what is wrong."""

import re

import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from joint_toy import METHODS, MODEL, degrees_inside
from polar_toy import PolarToy

import daskmem

SKY = PolarToy(16, 24)
CHOICES = [
    *METHODS.values(),
    {"components": [{"kind": "cmb", "local": True}, *MODEL[1:]]},
    {"components": MODEL, "solver": {"coupled_iterations": 2}},
    {"components": MODEL, "output": {"unbiased": True}, "calibration": "fit"},
    {"spectra": {"channels": True}},
]


def random_run(seed):
    rng = np.random.default_rng(seed)
    caps = [
        degrees_inside(rng.uniform([0, -90], [360, 90]), rng.choice([5, 30, 60, 100, 170]), 16) > 0
        for _ in range(3)
    ]
    channels = []
    for i, cap in enumerate(rng.choice(4, 4, p=[0.35, 0.2, 0.05, 0.4])):
        keys = {"mask": caps[cap]} if cap < 3 else {}
        if rng.random() < 0.15:
            keys["transfer"] = np.clip(np.arange(25) / 3 - rng.integers(1, 5), 0, 1)
            keys["map"] = hp.smoothing(SKY.maps[i], beam_window=keys["transfer"], lmax=24)
        channels.append(SKY.channel(i, **keys))
    keys = {"channels": channels, "components": [], "coverage": "each"} | CHOICES[seed % len(CHOICES)]
    return SKY.run(str(rng.choice(["I", "QU"])), **keys)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_any_footprints(seed):
    try:
        result = daskmem.separate(run := random_run(seed))
    except daskmem.InputError as error:
        assert re.search("spectra|coupled|no pixel|no part of the sky", str(error))
        return
    assert all(np.isfinite(result.map(name)).all() for name in result.fields)
    assert not any("not the same sky" in notice for notice in result.notices)
    again = daskmem.apply(result, run)
    np.testing.assert_allclose(again.map("cmb"), result.map("cmb"), atol=1e-3 * result.map("cmb").std())
