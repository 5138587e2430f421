"""Channels in other frames, against healpy's rotations."""

import healpy as hp
import numpy as np
import pytest
import zarr
from gridded_toy import DEPTH, LMAX, NSIDE, GriddedToy, difference, stored_map
from toy import random_alm, said, write

import daskmem

SIGMA = DEPTH / hp.nside2resol(NSIDE, arcmin=True)


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    return GriddedToy(tmp_path_factory.mktemp("frames"))


@pytest.mark.quick
def test_any_frame_gives_the_same_cmb(sky):
    nested = sky.folder / "nested.fits"
    write(
        nested, hp.reorder(hp.read_map(sky.healpix(3, "C"), None), r2n=True), "uK_CMB", coord="C", nest=True
    )
    run = sky.run({1: sky.healpix(1, "C"), 2: sky.healpix(2, "E"), 3: nested})
    result, expected = daskmem.separate(run), daskmem.separate(sky.run({}))
    assert np.all(difference(result, expected) < 0.0015)
    assert result.notices == expected.notices
    assert np.all(np.abs(daskmem.apply(expected, run).map("cmb") - result.map("cmb")) < 0.05 * SIGMA)


def test_a_clash_is_refused_without_the_key(sky):
    run = sky.run({1: sky.healpix(1, "C")})
    assert "set the run's `frame`, and channels that are in another are rotated" in said(
        run.replace(frame=None)
    )
    variance = write(sky.folder / "galactic.fits", np.ones(12 * NSIDE**2), "uK_CMB^2")
    mixed = sky.run({1: {"map": sky.healpix(1, "C"), "variance": variance}}, stokes="I")
    assert "a channel's maps need one known frame" in said(mixed)


def test_noise_and_masks_turn_with_the_map(sky):
    """The noise is stronger along a smooth field of directions, which healpy turns as it does Q and U."""
    alm = np.zeros((3, hp.Alm.getsize(LMAX)), complex)
    alm[1:, hp.Alm.getlm(LMAX)[0] == 2] = (
        random_alm(np.random.default_rng(1), LMAX, 2)[:, hp.Alm.getlm(LMAX)[0] == 2] / 2
    )

    def covariance(alm):
        q, u = hp.alm2map(alm, NSIDE)[1:]
        return SIGMA**2 * np.array([1 + q * q, q * u, 1 + u * u])

    given = covariance(np.array([hp.Rotator(coord="GC").rotate_alm(own) for own in alm]))
    height = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
    keys = {
        "map": sky.healpix(2, "C"),
        "polarisation": {"variance": given},
        "depth_p": None,
        "mask": height < 0.5,
    }
    result = daskmem.separate(sky.run({2: keys}, coverage="each"))
    stored = zarr.open_group(f"{result.folder}/run.zarr", mode="r")["polarisation/maps/100"]
    (first, second), level = stored["anisotropy"][:], 1 / stored["inverse_variance"][:].clip(1e-30)
    height = hp.Rotator(coord="GC")(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2)))[2]
    found, usual = stored_map(result, "100"), np.abs(height + 0.25) < 0.7
    np.testing.assert_allclose(
        (level * [1 + first, second, 1 - first])[:, usual], covariance(alm)[:, usual], atol=0.06 * SIGMA**2
    )
    assert np.isnan(found[:, height > 0.52]).all() and not np.isnan(found[:, height < 0.45]).any()
    error = (found - hp.alm2map(sky.alm[2], NSIDE))[:, height < 0.2].std(axis=1)
    assert np.all(error / SIGMA < [0.09, 0.015, 0.015])
