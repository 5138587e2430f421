"""No monopole, dipole or zero level spoils a result in silence."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.modeling.models import BlackBody
from toy import T_CMB, Toy, assert_same, latitude, redone, said

import daskmem
from daskmem.sky.constants import SOLAR_APEX

XYZ = np.array(hp.pix2vec(32, np.arange(12288)))
APEX = hp.ang2vec(264.021, 48.253, lonlat=True)
SOLAR = 3362.08 * APEX @ XYZ
SETTINGS = {
    "model": {},
    "model, cut": {"mask": latitude(32) > 15},
    "local": {"components": []},
    "local, cut": {"components": [], "mask": latitude(32) > 15},
}


@pytest.fixture(scope="module")
def sky():
    return Toy(32, 64, sigma=1.5)


def with_offsets(sky, offsets, **keys):
    return sky.run(channels=[sky.channel(i, map=sky.maps[i] + offsets[i]) for i in range(4)], **keys)


@pytest.fixture(scope="module", params=SETTINGS)
def clean(request, sky):
    result = daskmem.separate(sky.run(**SETTINGS[request.param]))
    assert result.notices == ()
    return SETTINGS[request.param], result


@pytest.mark.parametrize(
    ("offsets", "words"),
    [
        (
            [2.7255e6 + SOLAR] * 4,
            ["monopole of 2.7 K was found in channels 30, 70, 143, 353", "solar dipole"],
        ),
        ([0, SOLAR, 2.725e6 + SOLAR, 2.725e6], ["channels 143, 353, and", "channels 70, 143, and"]),
    ],
)
def test_the_cmbs_own_are_taken_out(sky, clean, offsets, words):
    assert_same(result := daskmem.separate(with_offsets(sky, offsets, **clean[0])), clean[1], 1e-5)
    assert len(result.notices) == 2 and all(w in n for w, n in zip(words, result.notices, strict=True))


@pytest.mark.parametrize(
    ("offsets", "cure"),
    [
        ([300, -200, 0, 5e4], "monopole"),
        ([800] * 4, "monopole"),
        ([3000 * XYZ[2]] * 4, "dipole"),
        ([0, 2000 * XYZ[0], 0, 0], "dipole"),
    ],
)
def test_any_other_does_no_harm_or_is_named_with_a_cure_that_works(sky, clean, offsets, cure):
    keys, expected = clean
    result = daskmem.separate(with_offsets(sky, offsets, **keys))
    if keys == {"components": []} and cure == "monopole":
        return assert_same(result, expected, 1e-6)
    assert f'subtract = "{cure}"' in " ".join(result.notices)
    cured = daskmem.separate(with_offsets(sky, offsets, subtract=cure, **keys))
    assert cured.notices == ()
    assert_same(cured, daskmem.separate(sky.run(subtract=cure, **keys)), 1e-10)


def test_the_transforms_wait_for_the_ring_sums_only_if_they_need_their_levels(sky, tmp_path):
    run = with_offsets(sky, [2.7255e6 + SOLAR] * 4, calibration="given")
    assert list(daskmem.separate(run, tmp_path, report=False).seconds)[2:4] == ["transforms", "ring sums"]
    result = daskmem.separate(run.replace(calibration="fit"), tmp_path, report=False)
    assert not {"ring sums", "transforms"} & set(redone(result))
    assert list(daskmem.separate(run.replace(subtract="dipole")).seconds)[2:4] == ["ring sums", "transforms"]


def test_the_misfit_covers_a_small_zero_level(sky):
    (notice,) = daskmem.separate(with_offsets(sky, [0, 10, 0, 0])).notices
    assert "at l = 0: the maps' monopoles (zero levels)" in notice


@pytest.mark.parametrize("frame", ["C", "E"])
def test_the_dipole_in_another_frame_and_on_a_patch(sky, frame):
    apex = hp.Rotator(coord=["G", frame])(APEX)
    np.testing.assert_allclose(SOLAR_APEX[frame], apex, rtol=0, atol=1e-7)
    patch = np.cross(apex, [0, 0, 1]) @ XYZ > 0.8
    run = with_offsets(sky, [3362.08 * apex @ XYZ] * 4, mask=patch)
    assert_same(daskmem.separate(run), daskmem.separate(sky.run(mask=patch)), 1e-5)
    assert "solar" not in said(run.replace(frame="G"))


def test_a_blackbody_in_maps_of_intensity(sky):
    channels = []
    for i, ghz in enumerate(sky.ghz * u.GHz):
        flux = (1 * u.uK).to_value(u.MJy / u.sr, u.thermodynamic_temperature(ghz, T_CMB))
        sky_map = flux * sky.maps[i] + BlackBody(T_CMB)(ghz).to_value(u.MJy / u.sr)
        channels.append(sky.channel(i, map=sky_map, variance=flux**2 * sky.variance[i], unit="MJy/sr"))
    assert_same(daskmem.separate(sky.run(channels=channels)), daskmem.separate(sky.run()), 1e-8)


def test_a_dipole_that_the_prior_asks_for_stays(sky):
    cmb, *others = sky.run().components
    prior = np.r_[0, 4 * np.pi / 9 * 3362**2, sky.spectra[0, 2:]]
    result = daskmem.separate(
        with_offsets(sky, [SOLAR] * 4, components=[cmb.replace(spectrum=prior), *others])
    )
    assert np.linalg.norm(hp.fit_dipole(result.map("cmb"))[1]) == pytest.approx(3362, rel=5e-4)


@pytest.mark.parametrize("instrument", ["planck2018", "wmap9", "litebird", "so_sat"])
def test_simulated_skies_hold_none_until_they_are_given_them(tmp_path, instrument):
    run = daskmem.simulate(tmp_path, nside=32, sky="realistic", instrument=instrument, cut_degrees=5)
    assert (result := daskmem.separate(run)).notices == ()
    channels = []
    for channel, (_, unit) in ((c, hp.read_map(c.map.file, h=True)) for c in run.channels):
        unit = dict(unit)["TUNIT1"]
        in_cmb = u.thermodynamic_temperature(channel.frequency_ghz * u.GHz, T_CMB)
        dipole = (SOLAR * u.uK).to_value(unit.removesuffix("_CMB"), in_cmb)
        channels.append(channel.replace(map=hp.read_map(channel.map.file) + dipole, unit=unit))
    moving = daskmem.separate(run.replace(channels=channels))
    assert np.std(moving.map("cmb") - result.map("cmb")) < 0.005 and len(moving.notices) == 1
