"""Intensity's column or key never serves polarisation in silence, nor the reverse."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from deep_toy import GHZ, DeepToy
from toy import healpix_table, latitude, said, write

import daskmem
from daskmem.api.separation import inspect
from daskmem.base.errors import Findings

pytestmark = pytest.mark.quick

ELL, PIXELS = np.arange(65.0), 12 * 32**2
WHITE = (4 * np.pi / 10800) ** 2


@pytest.fixture(scope="module")
def sky():
    return DeepToy()


def resolved(sky, stokes="QU", top=None, **keys):
    """The first channel of each job with its scan, and what was said."""
    run = sky.run(stokes, each=lambda i: keys if i == 0 else {}, **top or {})
    jobs = inspect(run.replace(channels=run.channels[:2]), 1, None, findings := Findings(quiet=True)).jobs
    return [(job.channels[0], job.scans["28"]) for job in jobs], " ".join(findings.notices)


def noise_power(channel):
    return channel.noise_transfer * channel.maps.noise_scale * hp.nside2pixarea(32)


@pytest.mark.parametrize("key", ["mask", "mask_p"])
@pytest.mark.parametrize("names", [("TMASK", "PMASK"), ("MASK_INT", "MASK_POL"), ("T", "P")])
@pytest.mark.parametrize("order", [1, -1])
def test_each_spin_takes_its_own_column_of_a_mask(sky, tmp_path, key, names, order):
    masks = [latitude(32) > 10, latitude(32) > 25]
    path = write(tmp_path / "mask.fits", masks[::order], column_names=list(names)[::order])
    found, text = resolved(sky, "IQU", {"mask": path, key: path})
    assert [scan["seen"] for _, scan in found] == [own.sum() for own in masks] and text == ""


@pytest.mark.parametrize(("names", "stokes"), [(["TMASK"], "QU"), (["A", "B"], "QU"), (["PMASK"], "I")])
def test_a_mask_that_is_not_named_for_it_is_taken_aloud(sky, tmp_path, names, stokes):
    path = write(tmp_path / "mask.fits", [latitude(32) > 10] * len(names), column_names=names)
    assert f"its column {names[0]} is taken" in resolved(sky, stokes, {"mask": path})[1]


@pytest.mark.parametrize(
    ("header", "columns", "is_said"),
    [
        ("l N_TT N_PP", (1, 2), False),
        ("ell N_P N_T", (2, 1), False),
        ("L TT EE BB TE", (1, 2, 2, 0), False),
        ("l TT EE BB", (1, 2, 3), True),
        ("", (1, 2, 2), True),
    ],
)
def test_each_spin_takes_its_own_column_of_a_noise_spectrum(sky, tmp_path, header, columns, is_said):
    np.savetxt(
        tmp_path / "n.txt", np.column_stack([ELL, np.outer(ELL**0, columns) * WHITE / 2]), header=header
    )
    given = {"noise_spectrum": {"file": tmp_path / "n.txt", "unit": "uK_CMB^2"}}
    found, text = resolved(sky, "IQU", depth=None, depth_p=None, polarisation=given, **given)
    np.testing.assert_allclose(
        [noise_power(own)[2:] / WHITE for own, _ in found], [ELL[2:] ** 0 / 2, ELL[2:] ** 0]
    )
    assert ("set `column`" in text) == is_said


def test_a_noise_table_that_is_really_d_l(sky, tmp_path):
    d_l = ELL * (ELL + 1) / (2 * np.pi) * WHITE
    np.savetxt(tmp_path / "n.txt", np.c_[ELL, d_l, d_l, d_l, 0 * ELL], header="L TT EE BB TE")
    ((channel, _),), text = resolved(sky, depth_p=None, polarisation={"noise_spectrum": tmp_path / "n.txt"})
    np.testing.assert_allclose(noise_power(channel)[2:], WHITE)
    assert "taken as D_l" in text


@pytest.mark.parametrize("centres", [np.arange(4.5, 66, 5), np.arange(7, 63, 10), np.geomspace(3, 70, 12)])
def test_a_binned_noise_spectrum(sky, tmp_path, centres):
    np.savetxt(
        tmp_path / "n.txt", np.c_[centres, WHITE * (centres / 30) ** -1.2], header="ell_eff N_l[uK_CMB^2]"
    )
    ((channel, _),), _ = resolved(sky, depth_p=None, polarisation={"noise_spectrum": tmp_path / "n.txt"})
    np.testing.assert_allclose(noise_power(channel)[2:58], WHITE * (ELL[2:58] / 30) ** -1.2, rtol=1e-9)


def test_the_channels_own_noise_spectrum_in_a_run_with_no_intensity(sky):
    assert "noise_spectrum is intensity's, and has no effect" in resolved(sky, noise_spectrum=ELL**0)[1]
    ((channel, _),), text = resolved(sky, depth_p=None, noise_spectrum=np.outer([1, 2, 2], WHITE * ELL**0))
    assert "is taken as that of Q and U" in text and np.allclose(noise_power(channel), 2 * WHITE)


@pytest.mark.parametrize("form", ["text", "text with l", "rows", "columns"])
def test_each_spin_takes_its_own_column_of_a_beam(sky, tmp_path, form):
    beams = np.array([hp.gauss_beam(np.radians(fwhm / 60), 64) for fwhm in (100, 130, 130)])
    np.savetxt(tmp_path / "b.txt", np.vstack([ELL, beams] if form == "text with l" else beams).T)
    found, text = resolved(
        sky, "IQU", fwhm_arcmin=None, beam={"rows": beams, "columns": beams.T}.get(form, tmp_path / "b.txt")
    )
    np.testing.assert_allclose([own.window[2:] for own, _ in found], beams[:2, 2:])
    assert ("no column for E" in text) == form.startswith("text")


@pytest.mark.parametrize(
    ("shares", "is_said"),
    [
        ({f"COLUMN_{i}": own for i, own in enumerate([2, 0, 0, 1, 0, 1])}, True),
        ({"N_OBS": 2, "M11": 2, "M12": 0, "M13": 0, "M22": 1, "M23": 0, "M33": 1}, False),
        ({"N_OBS": 2, "M11": 1, "M12": 0, "M22": 1}, False),
        ({"N_OBS": 1, "OTHER": 2}, True),
    ],
)
def test_a_matrix_of_weights_whose_entries_have_other_names(sky, tmp_path, shares, is_said):
    columns = [fits.Column(name, "D", array=np.full(PIXELS, 100.0 * own)) for name, own in shares.items()]
    keys = {"sigma0": f"{10 * sky.sigma} uK_CMB", "hits": healpix_table(tmp_path / "w.fits", columns, 32)}
    ((_, scan),), text = resolved(sky, depth_p=None, polarisation=keys)
    assert scan["usual_noise"] == pytest.approx(sky.sigma) and ("names no QQ and UU" in text) == is_said


def test_an_empty_column_and_one_of_the_other_spin(sky, tmp_path):
    assert "U of the array is blank" in said(
        sky.run(maps=sky.with_maps({0: lambda own: own * [[1], [1], [0]]}))
    )
    path = write(
        tmp_path / "v.fits", np.full((2, PIXELS), sky.sigma**2), "uK_CMB^2", column_names=["QQ", "UU"]
    )
    assert "holds something for polarisation" in resolved(sky, "I", depth=None, variance=path)[1]


def test_apply_inherits_the_convention_and_the_ordering_in_every_form(sky, tmp_path):
    maps = [np.array(hp.reorder(own * [[1], [1], [-1]], r2n=True)) for own in sky.maps]
    result = daskmem.separate(sky.run(maps=maps, convention="IAU", ordering="NESTED"))
    lines = ""
    for ghz, own in zip(GHZ, maps, strict=True):
        columns = [fits.Column(name, "D", "uK_CMB", array=row) for name, row in zip("IQU", own, strict=True)]
        fits.BinTableHDU.from_columns(columns, fits.Header({"NSIDE": 32})).writeto(tmp_path / f"{ghz}.fits")
        lines += f'[[channel]]\nname = "{ghz}"\nmap = "{ghz}.fits"\n'
    (tmp_path / "other.toml").write_text(lines)
    forms = [dict(zip(GHZ, maps, strict=True)), sky.run(maps=maps), tmp_path / "other.toml"]
    forms.append(sky.run(convention="COSMO", ordering="RING"))
    for again in daskmem.apply(result, forms):
        np.testing.assert_allclose(again.map("cmb"), result.map("cmb"), atol=1e-5)
