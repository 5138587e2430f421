"""astropy Quantities go wherever an array or a number does, and their units count."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.table import Column
from astropy.utils.masked import Masked
from toy import assert_same, latitude, said

import daskmem

pytestmark = pytest.mark.quick

UNITS = {}  # as PySM defines them
for name in ("K_CMB", "K_RJ"):
    u.def_unit([name], prefixes=True, namespace=UNITS)
K_CMB, mK_CMB, uK_CMB, mK_RJ = (UNITS[name] for name in ("K_CMB", "mK_CMB", "uK_CMB", "mK_RJ"))


def test_a_whole_run_in_quantities(toy):
    seen = latitude(16) > 10
    flux = (1 * u.uK).to(u.MJy / u.sr, u.thermodynamic_temperature(353 * u.GHz, 2.7255 * u.K))
    maps = [
        np.array([toy.maps[0], toy.maps[1], toy.maps[2]]) * uK_CMB,
        Masked(1e-6 * toy.maps[1] * K_CMB, mask=~seen),
        Column(toy.maps[2], unit=uK_CMB),
        toy.maps[3] * flux,
    ]
    noises = [
        {"variance": 1e-6 * toy.variance[0] * mK_CMB**2},
        {"variance": None, "inverse_variance": 1 / (toy.variance[1] * uK_CMB**2)},
        {"variance": None, "hits": 4 / toy.variance[2] * u.one, "sigma0": 2 * uK_CMB},
        {"variance": toy.variance[3] * flux**2},
    ]
    channels = [
        toy.channel(i, map=maps[i], unit=None, **noises[i]).replace(
            frequency_ghz=(toy.ghz[i] * u.GHz).to(["Hz", "mm"][i % 2], u.spectral()),
            fwhm_arcmin=toy.fwhm[i] / 60 * u.deg,
        )
        for i in range(4)
    ]
    components = [
        {"kind": "cmb", "spectrum": 1e-12 * toy.spectra[0] * K_CMB**2},
        {"kind": "synchrotron", "spectrum": 1e-6 * toy.spectra[1] * mK_RJ**2, "beta": -3.1 * u.one},
        {"kind": "dust", "temperature_k": 19600 * u.mK, "reference_ghz": 0.353 * u.THz},
    ]
    prior = {"fields": ["dust"], "covariance": 1e-6 * toy.spectra[2][:, None, None] * mK_RJ**2}
    run = toy.run(channels=channels, components=components, prior=prior, mask=seen * u.one)
    result = daskmem.separate(run, memory=2 * u.GB)
    assert_same(result, daskmem.separate(toy.run(given=True, mask=seen)))


def test_other_keys(toy):
    ghz = np.array([60, 70, 80.0])
    channel = toy.channel(
        1, variance=None, depth=2 * uK_CMB * u.deg, unit=uK_CMB, bandpass=(ghz * 1e3 * u.MHz, [1, 2, 1])
    )
    assert (channel.depth, channel.unit) == ("120.0 uK_CMB arcmin", "uK_CMB")
    np.testing.assert_allclose(channel.bandpass, [[60, 1], [70, 2], [80, 1]], rtol=1e-14)
    assert daskmem.Component(kind="tsz", temperature_kev=5000 * u.eV).temperature_kev == pytest.approx(
        5, rel=1e-14
    )


def test_units_that_are_wrong_or_unclear(toy):
    with pytest.raises(
        daskmem.InputError, match="fwhm_arcmin: is in GHz, which cannot be turned into arcmin"
    ):
        toy.channel(0, fwhm_arcmin=3 * u.GHz)
    assert "the array says 'uK', which is ambiguous" in said(
        toy.run_with(1, map=toy.maps[1] * u.uK, unit=None)
    )
    assert "says 'K_CMB', but the run says" in said(toy.run_with(1, map=toy.maps[1] * K_CMB))
    assert "where (uK_CMB)^2 is needed" in said(toy.run_with(1, variance=toy.variance[1] * uK_CMB))
    assert "square of uK_CMB" in said(
        toy.run(components=[{"kind": "cmb", "spectrum": toy.spectra[0] * u.uK}])
    )


def test_the_lazy_pieces_and_the_simulator(toy, tmp_path):
    alm = daskmem.map_to_alm(toy.maps[0] * u.uK, 8).compute()
    np.testing.assert_allclose(alm, daskmem.map_to_alm(toy.maps[0], 8).compute(), rtol=1e-13)
    np.testing.assert_allclose(
        daskmem.alm_to_map(alm * u.uK, 4).compute(), daskmem.alm_to_map(alm, 4).compute(), rtol=1e-13
    )
    keys = {"nside": 4, "cut_degrees": 20, "templates": {"dust": np.full(192, 50.0)}}
    daskmem.simulate(tmp_path / "plain", **keys)
    keys |= {"cut_degrees": 1200 * u.arcmin, "templates": {"dust": np.full(192, 0.05) * mK_RJ}}
    daskmem.simulate(tmp_path / "units", **keys)
    for name in ("mask.fits", "truth/dust.fits"):
        np.testing.assert_allclose(
            *(hp.read_map(tmp_path / kind / name) for kind in ("plain", "units")), 1e-6
        )
