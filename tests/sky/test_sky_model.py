import math

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from toy import T_CMB, mixing

import daskmem
from daskmem.run.resolve.components import fields_of
from daskmem.sky import laws
from daskmem.sky.bands import Band
from daskmem.sky.beams import gaussian_beam, half_power_fwhm, pixel_window
from daskmem.sky.fields import mixing_row
from daskmem.sky.units import UK_CMB, Unit, parse_depth, parse_unit, recognise_unit

pytestmark = pytest.mark.quick

GHZ = np.array([23.0, 70, 143, 353, 857])
EXPANDABLE = [
    (laws.PowerLaw(30, -3.1), "beta", 0.03),
    (laws.ModifiedBlackbody(353, 19.6, 1.55), "beta", 0.03),
    (laws.ModifiedBlackbody(353, 19.6, 1.55), "temperature", 0.3),
    (laws.TwoComponentDust(353, 16.2), "temperature", 0.3),
    (laws.ThermalSZ(8.0), "temperature", 1.0),
]


@given(st.floats(10, 900))
def test_laws_and_units_agree_with_astropy(ghz):
    fields = [fields_of(daskmem.Component(kind=kind))[0] for kind in ("cmb", "synchrotron", "dust")]
    np.testing.assert_allclose(mixing_row(fields, Band.single(ghz), UK_CMB), mixing(ghz), rtol=1e-12)
    expected = (1 * u.mK).to_value(u.kJy / u.sr, u.thermodynamic_temperature(ghz * u.GHz, T_CMB))
    assert Band.single(ghz).conversion(parse_unit("mK_CMB"), parse_unit("kJy/sr")) == pytest.approx(
        expected, rel=1e-12
    )


@given(st.sampled_from(EXPANDABLE), st.integers(1, 4), st.floats(0.8, 1.2))
def test_expansions_equal_finite_differences(case, order, stretch):
    law, name, step = case
    centre = getattr(law, name) * stretch
    stencil = np.arange(-5, 6)
    values = [law.with_parameter(name, centre + k * step).intensity(GHZ) for k in stencil]
    expected = np.linalg.inv(np.vander(stencil, increasing=True))[order] @ values / step**order
    found = law.with_parameter(name, centre).taylor_coefficient(GHZ, name, order)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("order", [1, 4, 8])
def test_high_orders_keep_their_digits(order):
    law = laws.PowerLaw(30, -3.1)
    expected = law.intensity(GHZ[1:]) * np.log(GHZ[1:] / 30) ** order / math.factorial(order)
    np.testing.assert_allclose(
        law.taylor_coefficient(GHZ[1:], "beta", order), expected, rtol={1: 1e-13, 4: 1e-10, 8: 1e-5}[order]
    )


def test_two_component_dust_has_the_published_ratios():
    low, middle, high = laws.TwoComponentDust(353, 16.2).intensity(np.array([100.0, 300, 857]))
    assert (high / middle, low / middle) == pytest.approx((20.0, 0.0243), rel=3e-3)


@pytest.mark.parametrize("ghz", [GHZ, np.linspace(20, 900, 400)])
def test_sz_has_the_first_relativistic_correction_of_itoh(ghz):
    x = ghz / 56.7901
    big_x, s = x / np.tanh(x / 2), x / np.sinh(x / 2)
    first = -10 + 47 / 2 * big_x - 42 / 5 * big_x**2 + 7 / 10 * big_x**3 + s**2 * (-21 / 5 + 7 / 5 * big_x)
    cold, per_k = laws.ThermalSZ(), 1e6 * laws.CMB().intensity(ghz)
    np.testing.assert_allclose(cold.intensity(ghz) / per_k, 2.7255 * (big_x - 4), atol=1.5e-4)
    np.testing.assert_allclose(
        laws.ThermalSZ(1e-3).intensity(ghz), cold.intensity(ghz), atol=1e-4 * per_k.max()
    )
    np.testing.assert_allclose(
        cold.taylor_coefficient(ghz, "temperature", 1) / per_k, 2.7255 * first / 511, rtol=3e-4, atol=1e-5
    )


def test_a_table_of_a_power_law_is_that_power_law(tmp_path):
    ghz = np.array([1000, 10, 100.0])
    np.savetxt(tmp_path / "law.txt", np.c_[ghz, 7 * ghz**-3.1])
    table = daskmem.Component(kind="table", file=tmp_path / "law.txt", unit="mK_RJ", reference_ghz=30)
    np.testing.assert_allclose(
        fields_of(table)[0].law.intensity(GHZ), laws.PowerLaw(30, -3.1).intensity(GHZ), rtol=1e-13
    )


@pytest.mark.parametrize(
    ("text", "unit"),
    {
        "K_CMB": Unit("cmb"),
        "Kcmb": Unit("cmb"),
        "mK,thermodynamic": Unit("cmb", "m"),
        "mK, thermodynamic": Unit("cmb", "m"),
        "uK_RJ": Unit("rj", "u"),
        "\u00b5K_CMB": Unit("cmb", "u"),
        "muK_CMB": Unit("cmb", "u"),
        "MJy/sr": Unit("flux", "M"),
        "mJy/sr": Unit("flux", "m"),
        "kJy sr-1": Unit("flux", "k"),
        "Jy/sr": Unit("flux"),
        "(K_CMB)^2": Unit("cmb", "", 2),
        "Kcmb^2": Unit("cmb", "", 2),
        "(Mjy/sr)^2": Unit("flux", "M", 2),
        "(mK_CMB)^(-2)": Unit("cmb", "m", -2),
        "1/uK_CMB^2": Unit("cmb", "u", -2),
        "mK": Unit("temperature", "m"),
        "K": Unit("temperature"),
        "unknown": None,
        "MK_CMB": None,
        "Jy/beam": None,
        "km": None,
    }.items(),
)
def test_spellings_of_units(text, unit):
    assert recognise_unit(text) == unit


def test_depths():
    assert parse_depth("1.5 uK_CMB deg")[0] == pytest.approx(parse_depth("90 uK_CMB arcmin")[0], rel=1e-14)
    assert parse_depth("0.78 kJy/sr deg") == (pytest.approx(np.radians(0.78), rel=1e-14), Unit("flux", "k"))


def test_gaussian_beam():
    np.testing.assert_allclose(gaussian_beam(33, 900), hp.gauss_beam(np.radians(33 / 60), 900), rtol=1e-12)
    assert half_power_fwhm(gaussian_beam(33, 900)) == pytest.approx(33, rel=1e-6)


@pytest.mark.parametrize("nside", [16, 128, 1024, 2048])
def test_pixel_windows_match_healpix(data, nside):
    expected = fits.getdata(data / "pixel_windows" / f"pixel_window_n{nside:04}.fits").field(0)
    np.testing.assert_allclose(pixel_window(nside, 3 * nside), expected[: 3 * nside + 1], rtol=1.3e-4)


@given(st.integers(0, 999), st.booleans())
def test_the_cmb_reads_one_in_any_band(seed, rj):
    rng = np.random.default_rng(seed)
    centre = rng.uniform(20, 900)
    band = Band.tabulated(centre, centre * rng.uniform(0.8, 1.2, 30), rng.random(30), rj)
    assert band.reading(laws.CMB().intensity(band.ghz), Unit("cmb")) == pytest.approx(1e-6, rel=1e-13, abs=0)


def test_a_flat_band_in_brightness_averages_brightness():
    ghz = np.linspace(25, 35, 2001)
    band = Band.tabulated(30, ghz, np.ones(2001), rj=True)
    expected = 30 / 10 / -2 * ((35 / 30) ** -2 - (25 / 30) ** -2)
    assert band.reading(laws.PowerLaw(30, -3).intensity(band.ghz), Unit("rj", "u")) == pytest.approx(
        expected, rel=6e-8
    )
