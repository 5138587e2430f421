"""A local field with laws that it must hold none of."""

import re

import healpy as hp
import numpy as np
import pytest
from astropy import constants
from astropy import units as u
from astropy.modeling.models import BlackBody
from polar_toy import PolarToy, q_and_u
from toy import T_CMB, latitude, random_alm, rj_to_cmb, said

import daskmem
from daskmem.kernels.linear import split_by_constraints

GHZ, NSIDE, LMAX = (30, 44, 70, 100, 143, 217, 353, 545), 32, 64
CIB = {"kind": "cib", "beta": 1.7, "temperature_k": 10.7}


def cib_law(beta):
    planck = BlackBody(10.7 * u.K)
    return np.array(
        [(f / 353) ** (beta - 2) * float(planck(f * u.GHz) / planck(353 * u.GHz)) * rj_to_cmb(f) for f in GHZ]
    )


X = (constants.h * np.array(GHZ) * u.GHz / (constants.k_B * T_CMB)).to_value("")
LAWS = {"y": 2.7255e6 * (X / np.tanh(X / 2) - 4), "cmb": X**0, "cib": cib_law(1.7)}  # in uK_CMB


@pytest.fixture(scope="module")
def sky():
    """Each field's map, and the noise. The CIB follows y, as the real one does."""
    random, ell = np.random.default_rng(0), hp.Alm.getlm(LMAX)[0]
    y, cmb, cib = (hp.alm2map(own * (ell > 1) / (ell + 1), NSIDE) for own in random_alm(random, LMAX, 3))
    return {"y": 2e-6 * y, "cmb": 80 * cmb, "cib": 0.3 * (cib + y)}, 3 * random.normal(
        size=(len(GHZ), len(y))
    )


def run_of(sky, deproject, **keys):
    maps = sum(np.outer(LAWS[name], own) for name, own in sky[0].items()) + sky[1]
    level = {"unit": "uK_CMB", "fwhm_arcmin": 0, "variance": np.full(maps.shape[1], 9.0)}
    channels = [
        {"name": f, "frequency_ghz": f, "map": own, **level} for f, own in zip(GHZ, maps, strict=True)
    ]
    y = {"kind": "tsz", "local": True, "deproject": deproject}
    return daskmem.Run(lmax=LMAX, pixel_window=False, channels=channels, components=[y], **keys)


def through(result, law, pixels):
    return daskmem.apply(result, dict(zip(GHZ, np.outer(law, pixels), strict=True))).map("tsz")


@pytest.mark.parametrize("mask", [None, latitude(NSIDE) > 10])
def test_y_comes_out_whole_and_the_laws_do_not(sky, mask):
    free, nulled = (daskmem.separate(run_of(sky, own, mask=mask)) for own in ([], ["cmb", CIB]))
    far, y = latitude(NSIDE) > (0 if mask is None else 25), sky[0]["y"]
    assert np.std((through(nulled, LAWS["y"], y) - y)[far]) < (0.01 if mask is None else 0.05) * y.std()
    for name in ("cmb", "cib"):
        left, before = (np.std(through(own, LAWS[name], sky[0][name])[far]) for own in (nulled, free))
        assert left < 0.01 * before


def test_a_moment_allows_for_a_wrong_index(sky):
    plain, with_moment = (
        daskmem.separate(run_of(sky, [CIB | keys])) for keys in ({}, {"expand": {"beta": 1}})
    )
    left, before = (np.std(through(own, cib_law(1.75), sky[0]["cib"])) for own in (with_moment, plain))
    assert left < 0.05 * before


def test_the_price_in_noise_and_the_constrained_ilc(sky):
    """These foregrounds are all nulled, so the best weights are known in closed form."""
    free, nulled = (
        daskmem.separate(run_of(sky, own)) for own in ([], ["cmb", CIB | {"expand": {"beta": 1}}])
    )
    noise, free_noise = (
        np.std(daskmem.apply(own, dict(zip(GHZ, sky[1], strict=True))).map("tsz")) for own in (nulled, free)
    )
    stated = float(
        re.search(r"cmb, cib, cib_beta_1 from tsz makes its noise (\S+) times", nulled.notices[0])[1]
    )
    assert stated == pytest.approx(noise / free_noise, rel=0.03) and stated > 1.05
    laws = np.column_stack([*LAWS.values(), LAWS["cib"] * np.log(GHZ)])
    best = 3 * np.linalg.norm(np.linalg.pinv(laws)[0]) * np.sqrt((LMAX + 1) ** 2 / (12 * NSIDE**2))
    assert np.std(nulled.map("tsz") - sky[0]["y"]) == pytest.approx(best, rel=0.04)


@pytest.mark.quick
def test_the_combinations_meet_their_constraints():
    random = np.random.default_rng(0)
    response, nulled, noise = (
        random.normal(size=6),
        random.normal(size=(6, 2)) * [1e-6, 1e6],
        random.uniform(1, 9, 6),
    )
    reference, differences = split_by_constraints(response, nulled, noise)
    laws = np.column_stack([response, nulled / [1e-6, 1e6]])
    np.testing.assert_allclose(
        reference, np.linalg.solve(laws.T / noise @ laws, laws.T / noise)[0], atol=1e-12
    )
    assert differences.shape == (3, 6) and np.abs(differences @ laws).max() < 1e-12


@pytest.mark.quick
def test_what_is_refused_or_named(sky):
    assert "takes 9 channels, but there are 8" in said(run_of(sky, [CIB | {"expand": {"beta": 7}}]))
    assert "cannot tell apart, the field itself and tsz" in said(run_of(sky, ["tsz"]))
    run = run_of(sky, ["cmb", "cib"])
    wide = [own.replace(fwhm_arcmin=600) for own in run.channels[:6]]
    assert re.search(
        r"there are 2 from l = 50 on; .* lower lmax", said(run.replace(channels=[*wide, *run.channels[6:]]))
    )
    run = run_of(sky, [])
    assert "a listed cib has no effect" in said(run.replace(components=[*run.components, CIB]))
    for keys, words in [
        ({"deproject": ["cib"]}, "set local = true"),
        ({"local": True, "deproject": "cib"}, "should be a list"),
        ({"local": True, "deproject": ["cbi"]}, "'cbi' is not known"),
        ({"local": True, "deproject": [{"kind": "dust", "fit": ["beta"]}]}, "no fit"),
    ]:
        with pytest.raises(daskmem.InputError, match=words):
            daskmem.Component(kind="tsz", **keys)


def test_q_and_u_null_only_the_polarised_laws():
    sky = PolarToy()
    cmb = {"kind": "cmb", "local": True, "deproject": ["tsz", "dust"]}
    result = daskmem.separate(sky.run("IQU", components=[cmb]))
    assert [re.search("deprojecting (.*) from", own)[1] for own in result.notices if "deproj" in own] == [
        "tsz, dust",
        "dust",
    ]
    dust = sky.alm[2] * sky.beams[:, None, sky.toy.ell] * sky.toy.mixing[:, 2, None, None]
    maps = np.array([[0 * sky.maps[0, 0], *q_and_u(own, sky.nside)] for own in dust])
    left = daskmem.apply(result, dict(zip(sky.toy.names, maps, strict=True))).map("cmb")
    assert left[1:].std() < 0.01 * maps[2, 1:].std()
