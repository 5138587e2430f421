"""CAR maps in and out, against pixell and healpy."""

import gzip

import healpy as hp
import numpy as np
import pytest
import zarr
from astropy.io import fits
from gridded_toy import DEPTH, LMAX, NSIDE, GriddedToy, difference, stored_map, turned, whole_sky
from pixell import curvedsky, enmap
from toy import said

import daskmem
from daskmem.engine import Plan
from daskmem.io.maps.car_header import read_map_header
from daskmem.io.maps.sampling import read_rows
from daskmem.sky.beams import map_window
from daskmem.stages import budget


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    return GriddedToy(tmp_path_factory.mktemp("car"))


@pytest.fixture(scope="module")
def healpix(sky):
    return daskmem.separate(sky.run({}))


def patch_of(values):
    """It straddles RA = 0, and reaches no pole."""
    return values[..., 25:85, 60:190]


def degrees_inside_patch(values):
    """Of each equatorial HEALPix pixel."""
    theta, phi = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2))
    (south, east), (north, west) = np.sort(values.corners(), axis=0)
    phi = (phi + np.pi) % (2 * np.pi) - np.pi
    along = np.minimum(np.pi / 2 - theta - south, north - np.pi / 2 + theta)
    return np.degrees(np.minimum(along, np.minimum(phi - east, west - phi) * np.sin(theta)))


@pytest.mark.parametrize(
    ("variant", "degrees", "frame"),
    [pytest.param("fejer1", 1.5, "C", marks=pytest.mark.quick), ("cc", 2.5, "C"), ("fejer1", 2.5, "G")],
)
def test_car_gives_the_cmb_that_healpix_does(sky, healpix, variant, degrees, frame):
    """At 2.5 degrees there are too few rings for plain quadrature weights."""
    files = {
        i: sky.saved(sky.enmap(i, whole_sky(variant, degrees), frame), f"{variant}{i}") for i in (1, 2, 3)
    }
    result = daskmem.separate(
        sky.run({i: {"map": {"file": path, "frame": frame}} for i, path in files.items()})
    )
    np.testing.assert_allclose(stored_map(result, "100"), hp.alm2map(sky.alm[2], NSIDE), atol=1e-7)
    assert np.all(difference(result, healpix) < 1e-3)
    assert result.notices == healpix.notices


def test_other_forms_of_the_file(sky, healpix, monkeypatch):
    """Single precision, the IAU's sign, gzip, rows from north to south, and blocked transforms."""
    monkeypatch.setattr(budget, "local_plan", lambda *_: Plan(2, 4096, 512, True, 16, 16))
    maps = [sky.enmap(i, whole_sky()) for i in range(4)]
    packed = sky.folder / "packed.fits.gz"
    packed.write_bytes(gzip.compress(sky.saved(maps[0].astype(np.float32), "single").read_bytes()))
    files = {
        0: packed,
        1: sky.saved(maps[1] * np.array([1, 1, -1])[:, None, None], "iau", POLCCONV="IAU"),
        2: sky.saved(maps[2][:, ::-1, ::-1], "flipped"),
        3: {"map": [sky.saved(plane, f"plane{n}") for n, plane in enumerate(maps[3])]},
    }
    assert np.all(difference(daskmem.separate(sky.run(files)), healpix) < 2e-3)


def test_the_pixels_own_window_is_exchanged_for_healpixs(sky):
    """The window is put in by averaging 8 x 8 finer pixels, which has no Fourier transform in it."""
    fine = enmap.upgrade(enmap.zeros((3, *whole_sky()[0]), whole_sky()[1]), 8)
    whole = enmap.downgrade(curvedsky.alm2map(sky.alm_in(2, "C"), fine), 8)
    run = sky.run(
        {2: sky.saved(whole, "averaged"), 3: sky.saved(patch_of(whole), "part")}, "C", pixel_window=True
    )
    result = daskmem.separate(run.replace(coverage="each", calibration="given"))
    windows = [map_window(0, NSIDE, LMAX, spin) for spin in (0, 2, 2)]
    expected = hp.alm2map([hp.almxfl(*pair) for pair in zip(sky.alm_in(2, "C"), windows, strict=True)], NSIDE)
    unwindowed = np.std(expected - hp.alm2map(sky.alm_in(2, "C"), NSIDE), axis=1)
    assert np.all(np.std(stored_map(result, "100") - expected, axis=1) < 0.02 * unwindowed)
    inside = degrees_inside_patch(patch_of(whole)) > 15
    assert np.all(np.std((stored_map(result, "143") - expected)[:, inside], axis=1) < 0.3 * unwindowed)


@pytest.mark.parametrize("how", ["a smaller file", "no weight", "zeros"])
def test_a_patch(sky, how):
    whole = sky.enmap(2, whole_sky(degrees=0.75))
    part = whole[..., 50:170, 120:380]
    is_kept = enmap.extract(part[0] * 0 + 1, *whole.geometry)[...] > 0
    keys = {
        "map": sky.saved(
            part
            if how == "a smaller file"
            else np.where(is_kept, whole, 7e3 * (how == "no weight")) + 0 * whole,
            "patch",
        )
    }
    if how == "no weight":
        weight = sky.saved(is_kept * whole.pixsizemap() / np.radians(DEPTH / 60) ** 2, "ivar")
        keys |= {
            "inverse_variance": {"file": weight, "unit": "uK_CMB^-2"},
            "depth_p": f"{DEPTH} uK_CMB arcmin",
        }
    result = daskmem.separate(sky.run({2: keys}, "C", coverage="each"))
    found, inside = stored_map(result, "100"), degrees_inside_patch(part)
    assert np.isnan(found[:, inside < -0.01]).all() and not np.isnan(found[:, inside > 0.01]).any()
    error = (found - hp.alm2map(sky.alm_in(2, "C"), NSIDE)) / (DEPTH / hp.nside2resol(NSIDE, arcmin=True))
    assert np.all(np.std(error[:, inside > 15], axis=1) < [0.025, 0.005, 0.005])
    again = daskmem.apply(result, sky.run({2: keys}, "C"))
    assert np.all(np.abs(again.map("cmb") - result.map("cmb")).max(axis=1) < 1e-3)


@pytest.mark.parametrize("key", ["variance", "inverse_variance", "hits"])
def test_noise_is_that_of_a_healpix_pixel_in_the_same_place(sky, key):
    """A CAR pixel shrinks towards the poles. The noise here grows to the north as 2 + sin(dec)."""
    values = sky.enmap(2, whole_sky("cc"))[0]
    variance = np.radians(DEPTH / 60) ** 2 * (2 + np.sin(values.posmap()[0])) / values.pixsizemap()
    keys = {
        key: sky.saved(variance if key == "variance" else 1 / variance, key),
        "map": sky.saved(values, "t"),
    }
    result = daskmem.separate(
        sky.run({2: keys | ({"sigma0": "1 uK_CMB"} if key == "hits" else {})}, stokes="I")
    )
    found = zarr.open_group(f"{result.folder}/run.zarr", mode="r")["maps/100/inverse_variance"][:]
    height = hp.Rotator(coord="GC")(hp.pix2vec(NSIDE, np.arange(len(found))))[2]
    np.testing.assert_allclose(
        1 / found, (DEPTH / hp.nside2resol(NSIDE, arcmin=True)) ** 2 * (2 + height), rtol=0.01
    )


def test_splits_and_masks(sky):
    whole, extra = sky.enmap(2, whole_sky()), sky.enmap(3, whole_sky()) / 100
    fine = enmap.ones(*whole_sky(degrees=0.25))
    fine[500, 700], fine[:100] = 0, 0
    splits = [sky.saved(whole + sign * extra, f"split{sign}") for sign in (1, -1)]
    result = daskmem.separate(sky.run({2: {"splits": splits}}, "C", mask=sky.saved(fine, "mask")))
    store = zarr.open_group(f"{result.folder}/run.zarr", mode="r")
    seen = store[f"cut/nside{NSIDE}/seen"][:]
    dec, ra = fine.pix2sky([500, 700])
    expected = hp.pix2ang(NSIDE, np.arange(len(seen)), lonlat=True)[1] > -65
    expected[hp.ang2pix(NSIDE, np.pi / 2 - dec, ra)] = False
    np.testing.assert_array_equal(seen, expected)
    truth = hp.alm2map(sky.alm_in(3, "C")[0], NSIDE) / 100
    assert np.std((store["maps/100/half_difference"][:] - truth)[seen]) < 0.02 * truth.std()


@pytest.mark.parametrize(
    ("variant", "frame"), [pytest.param("cc", "G", marks=pytest.mark.quick), ("fejer1", "C")]
)
def test_pixell_reads_the_output_where_it_would_have_put_it(sky, tmp_path, variant, frame):
    template = enmap.zeros(*whole_sky(variant))
    template = template if variant == "cc" else patch_of(template)
    run = sky.run({}, frame, output={"car": sky.saved(template, "template"), "fwhm_arcmin": 0})
    result = daskmem.separate(run, tmp_path / "result", report=False)
    alm = result.alm("cmb") if frame == "C" else turned(result.alm("cmb"), ["G", "C"])
    expected = curvedsky.alm2map(alm, enmap.zeros((3, *template.shape), template.wcs))
    daskmem.apply(result, run, tmp_path / "again")
    for folder in ("result", "again"):
        found = enmap.read_map(str(path := tmp_path / folder / "maps/cmb_car.fits"))
        np.testing.assert_allclose(found.posmap(), template.posmap(), atol=1e-12)
        np.testing.assert_allclose(found, expected, atol=1e-3 if folder == "again" else 1e-8)
    with fits.open(path) as hdus:
        hdus.verify("exception")
        assert (hdus[0].header["BUNIT"], hdus[0].header["POLCCONV"]) == ("uK_CMB", "COSMO")


def test_the_output_has_its_own_pixels_window(sky, tmp_path):
    template = enmap.zeros(*whole_sky())
    output = {"car": sky.saved(template, "template"), "fwhm_arcmin": 0}
    result = daskmem.separate(
        sky.run({}, "C", stokes="I", pixel_window=True, output=output), tmp_path, report=False
    )
    expected = enmap.downgrade(curvedsky.alm2map(result.alm("cmb"), enmap.upgrade(template, 8)), 8)
    unwindowed = np.std(expected - curvedsky.alm2map(result.alm("cmb"), template.copy()))
    assert np.std(enmap.read_map(str(tmp_path / "maps/cmb_car.fits")) - expected) < 0.02 * unwindowed


def test_other_peoples_files(data):
    for name, meets_a_pole in {"cc": True, "fejer1": True, "MM_unlensed_071123": True, "test": True}.items():
        theirs = enmap.read_map(str(path := data / f"car/{name}.fits"))
        header = read_map_header(path, 2 * (theirs.ndim - 2))
        dec, ra = theirs.posaxes()
        np.testing.assert_allclose(header.grid.colatitudes(), np.pi / 2 - dec, atol=1e-12)
        np.testing.assert_allclose(np.exp(1j * header.grid.longitudes()), np.exp(1j * ra), atol=1e-12)
        np.testing.assert_array_equal(read_rows(header, (0, len(dec))), theirs.preflat[-1])
        assert (header.frame, header.grid.meets_a_pole) == ("C", meets_a_pole)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("cards", "words"),
    [
        (
            {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"},
            "is an image in the TAN projection; only HEALPix and CAR",
        ),
        ({"CTYPE1": "RA---CEA", "CTYPE2": "DEC--CEA"}, "in the CEA projection"),
        ({"CTYPE1": "X", "CTYPE2": "Y"}, "in the coordinates 'X'"),
        ({"CRVAL2": -30.0}, "tilted or turned"),
        ({"CROTA2": 10.0}, "tilted or turned"),
        ({"LATPOLE": -90.0}, "tilted or turned"),
        ({"CTYPE1": "DEC--CAR", "CTYPE2": "RA---CAR"}, "tilted or turned"),
        ({"CDELT1": -1.3}, "do not divide 360 degrees"),
        ({"CRPIX2": 0.0}, "rows beyond a pole"),
        ({"CDELT2": 0.0}, "bad.fits"),
        ({"RADESYS": "FK4"}, "unknown frame 'FK4'"),
    ],
)
def test_other_images_are_refused(sky, cards, words):
    with fits.open(path := sky.saved(sky.enmap(2, whole_sky()), "bad"), "update") as hdus:
        hdus[0].header.update(cards)
    for run in (sky.run({2: path}), sky.run({}, output={"car": path})):
        assert (message := said(run)).startswith("refused")
        assert words in message or "is in an unknown frame" in message


def test_bad_files_are_named(sky):
    values = sky.enmap(2, whole_sky())
    (short := sky.saved(values, "short")).write_bytes(short.read_bytes()[:-20000])
    assert "short.fits is truncated" in said(sky.run({2: short}))
    assert "has 6 planes; set `column`" in said(sky.run({2: sky.saved(enmap.enmap([values] * 2), "many")}))
    splits = [sky.saved(values, "a"), sky.saved(patch_of(values), "b")]
    assert "on different grids" in said(sky.run({2: {"splits": splits}}))
    assert "is not a CAR map" in said(sky.run({}, output={"car": sky.healpix(0)}))
    coarse = sky.saved(sky.enmap(2, whole_sky(degrees=4)), "coarse")
    assert "hold nothing above l = 44" in said(sky.run({2: coarse}))
