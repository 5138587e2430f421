"""Masks in other frames, from catalogues, and things that are no mask."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from toy import Toy, assert_same, latitude, said, write

import daskmem
from daskmem.base.errors import Findings
from daskmem.io.maps.frames import frame_named
from daskmem.run.resolve.whole_run import resolve_channels
from daskmem.stages.spectra import cross_spectra

pytestmark = pytest.mark.quick

CENTRES = SkyCoord(*hp.pix2ang(32, np.arange(12288), lonlat=True), unit="deg", frame="galactic")
SOURCES = SkyCoord([10, 359.5, 200, 77], [3, -40, 89, 20], unit="deg", frame="galactic")
FLUXES = np.array([5000, 1500, 1200, 300.0])  # mJy


@pytest.fixture(scope="module")
def sky():
    return Toy(32, 32)


def seen(run):
    findings = Findings()
    channels, _ = resolve_channels(run, findings)
    findings.raise_problems()
    return np.all([mask.read((0, 12288)) > 0 for mask in channels[0].maps.masks], axis=0)


def outside(sources, degrees=4):
    return np.all([CENTRES.separation(source).deg > degrees for source in sources], axis=0)


def test_spellings_of_frames():
    for frame, spellings in {
        "G": ["G", "gal", "GALACTIC", "Galactic (II)", "GLON-HPX"],
        "C": ["C", "Q", "CEL", "J2000", "RADEC", "RA-DEC", "ICRS", "FK5", "Equatorial J2000.0", "EQU"],
        "E": ["E", "ECL", "Ecliptic", "GeocentricTrueEcliptic"],
        "": ["", "unknown", "N/A"],
    }.items():
        assert {frame_named(spelling) for spelling in spellings} == {frame}
    for unknown in ("SUPERGALACTIC", "FK4", "B1950", "EQUATORIAL B1950", "GEO", "CUSTOM"):
        assert frame_named(unknown) == unknown


@pytest.mark.parametrize("card", [("COORDSYS", "J2000"), ("COORD", "C"), ("SKYCOORD", "Celestial")])
def test_an_equatorial_mask_is_rotated(sky, tmp_path, card):
    path = write(tmp_path / "mask.fits", latitude(32) > 20, coord=None, extra_header=[card])
    found, declination = seen(sky.run(frame="G", mask=path)), np.abs(CENTRES.icrs.dec.deg)
    assert not found[declination < 19].any() and found[declination > 22].all()
    assert "is equatorial, and was rotated" in said(sky.run(frame="G", mask=path))


def test_no_hole_is_lost_in_a_rotation(sky, tmp_path):
    holes = np.arange(0, 12288, 97)
    path = write(tmp_path / "mask.fits", ~np.isin(np.arange(12288), holes), coord="C")
    moved = SkyCoord(*hp.pix2ang(32, holes, lonlat=True), unit="deg").galactic
    found = seen(sky.run(frame="G", mask=path))
    assert not found[hp.ang2pix(32, moved.l.deg, moved.b.deg, lonlat=True)].any()
    assert np.sum(~found) < 1.3 * len(holes)


def test_an_unknown_frame_does_not_pass_for_none(sky, tmp_path):
    mask = write(
        tmp_path / "mask.fits", latitude(32) > 20, coord=None, extra_header=[("COORDSYS", "SUPERGAL")]
    )
    assert "refused: mask:" in said(sky.run(frame="G", mask=mask))
    assert "unknown frame 'SUPERGAL', and all maps" in said(sky.run(mask=mask))
    assert said(sky.run(frame="G", mask={"file": mask, "frame": "G"})) == ""
    other = write(tmp_path / "map.fits", sky.maps[1], "uK_CMB", coord=None, extra_header=[("COORD", "FK4")])
    assert "disagree" in said(sky.run_with(1, map=other).replace(frame="C"))


def test_a_sky_is_no_mask(sky, tmp_path):
    kept = latitude(32) > 20
    product = write(
        tmp_path / "cmb.fits", [sky.maps[1], kept, ~kept], column_names=["I_STOKES", "TMASK", "PMASK"]
    )
    np.testing.assert_array_equal(seen(sky.run(mask=product)), kept)
    assert "refused" in (found := said(sky.run(mask={"file": product, "column": 0}))) and "TMASK" in found
    assert "refused: mask: the array looks like a sky" in said(sky.run(mask=1e-6 * sky.maps[1]))
    assert "looks like a sky" in said(sky.run(mask=np.exp(sky.maps[1] / 100)))
    several = write(tmp_path / "gal.fits", [kept, kept], column_names=["GAL020", "GAL040"])
    assert "several masks: this is column GAL020" in said(sky.run(mask=several))
    for fine in (hp.smoothing(kept * 1.0, np.radians(2)), kept * sky.variance[0], 2.0 * kept - 1):
        assert "like a sky" not in said(sky.run(mask=fine))


def as_fits(path):
    Table({"NAME": list("abcd"), "GLON": SOURCES.l, "GLAT": SOURCES.b, "DETFLUX": FLUXES * u.mJy}).write(
        path, format="fits"
    )
    return {"min_flux": 1 * u.Jy}


def in_radians(path):
    columns = {
        "Flux": FLUXES * u.mJy,
        "DEJ2000": SOURCES.icrs.dec.to("rad"),
        "RAJ2000": SOURCES.icrs.ra.to("rad"),
    }
    Table(columns).write(path, format="fits")
    return {"min_flux": "1000 mJy"}


def as_csv(path):
    names = ["3C 273", "Crab", "PCCS2 030 G200.00+89.00", "1055+018"]
    rows = zip(names, SOURCES.icrs.ra.deg, SOURCES.icrs.dec.deg, FLUXES / 1000, strict=True)
    path.write_text(
        "Source name,RA (deg),Dec (deg),S [Jy]\n" + "".join("{},{},{},{}\n".format(*r) for r in rows)
    )
    return {"min_flux": "1 Jy"}


def bare_columns(path):
    np.savetxt(path, np.transpose([SOURCES.l.deg, SOURCES.b.deg, FLUXES, FLUXES / 9]))
    return {"min_flux": 1000, "frame": "G"}


def chosen_columns(path):
    np.savetxt(path, np.transpose([FLUXES, SOURCES.icrs.dec.deg, SOURCES.icrs.ra.deg]), header="peak y x")
    return {"min_flux": 1000, "frame": "C", "longitude": "x", "latitude": 1, "flux": "peak"}


@pytest.mark.parametrize("form", [as_fits, in_radians, as_csv, bare_columns, chosen_columns])
def test_a_catalogue_cuts_discs(sky, tmp_path, form):
    holes = {"catalogue": tmp_path / "sources", "radius_arcmin": 240, **form(tmp_path / "sources")}
    run = sky.run(frame="G", mask=[latitude(32) > 5, holes])
    np.testing.assert_array_equal(seen(run), outside(SOURCES[:3]) & (latitude(32) > 5))
    assert said(run) == ""


def test_holes_reach_the_result_and_are_never_smaller_than_a_pixel(sky, tmp_path):
    as_fits(tmp_path / "sources")
    holes = {"catalogue": tmp_path / "sources", "radius_arcmin": 1}
    daskmem.separate(sky.run(frame="G", mask=holes), tmp_path / "out", report=False)
    cut = np.flatnonzero(hp.read_map(tmp_path / "out/mask.fits") == 0)
    assert cut.tolist() == sorted(hp.ang2pix(32, SOURCES.l.deg, SOURCES.b.deg, lonlat=True))


def test_what_a_catalogue_leaves_open(sky, tmp_path):
    def run(form, frame="G", **keys):
        (path := tmp_path / "sources").unlink(missing_ok=True)
        return sky.run(frame=frame, mask={"catalogue": path, "radius_arcmin": 60, **form(path), **keys})

    assert "the maps state no frame; set the run's `frame`" in said(run(as_csv, frame=None))
    assert "as it states no frame" in said(
        run(bare_columns).replace(mask=run(bare_columns).mask.replace(frame=None))
    )
    assert "give min_flux as a plain number" in said(run(bare_columns, min_flux="1 Jy"))
    assert "set `longitude` to one of: 0 peak" in said(run(chosen_columns, longitude=None))
    assert "not on the sky" in said(run(bare_columns, longitude=1, latitude=0))
    (tmp_path / "hours").write_text("RA,Dec\n12 29 06.7,+02 03 09\n13 25 27.6,-43 01 09\n")
    assert "without one name for each" in said(run(as_csv, catalogue=tmp_path / "hours"))
    (tmp_path / "total").write_text("glon,glat\n200,10\n300,5\n500,15\n")
    assert "source 3 is at (500, 15) degrees" in said(run(as_csv, catalogue=tmp_path / "total"))
    assert "cuts nothing" in said(run(as_fits, min_flux=1e9))


def test_the_public_catalogue(sky, data):
    path = data / "templates/radio_catalog.dat"
    longitude, latitude, flux = np.loadtxt(path, usecols=(0, 1, 2)).T
    bright = SkyCoord(longitude[flux >= 5e4], latitude[flux >= 5e4], unit="deg", frame="galactic")
    run = sky.run(frame="G", mask={"catalogue": path, "radius_arcmin": 240, "min_flux": 5e4, "frame": "G"})
    np.testing.assert_array_equal(seen(run), outside(bright))


def test_spectra_and_guard_are_the_same_when_their_pairs_are_shared_out(toy, monkeypatch):
    run = toy.run(mask=latitude(toy.nside) > 20)
    whole = daskmem.separate(run, workers=3)
    monkeypatch.setattr(cross_spectra, "_ELLS_A_SHARE", 8)
    shared = daskmem.separate(run, workers=3)
    assert_same(shared, whole)
    found, expected = (
        [gap["found"] for gap in r._store.record("guard").summary["gaps"]] for r in (shared, whole)
    )
    assert len(found) > 1 and found == pytest.approx(expected, rel=1e-12)
