"""Spinning dust, lines, the extragalactic backgrounds, and curved synchrotron."""

import foregrounds
import numpy as np
import pytest
from toy import rj_to_cmb, said

import daskmem
from daskmem.io.tables.instrument_files import read_bandpass
from daskmem.run.resolve.components import fields_of
from daskmem.sky.bands import Band
from daskmem.sky.units import UK_CMB, UK_RJ

pytestmark = pytest.mark.quick

GHZ = np.array([10, 22.8, 30, 44, 70, 100])


def readings(row=0, **keys):
    field = fields_of(daskmem.Component(**keys))[row]
    return np.array([field.reading(Band.single(ghz), UK_RJ) for ghz in GHZ])


def spinning(peak=21, width=0.5):
    shape = GHZ**-2 * np.exp(-(np.log(GHZ / peak) ** 2) / (2 * width**2))
    return shape / shape[2]


def test_spinning_dust_and_its_moments():
    np.testing.assert_allclose(readings(kind="spinning_dust"), spinning(), rtol=1e-13)
    np.testing.assert_allclose(
        readings(kind="spinning_dust", peak_ghz=28, width=0.7), spinning(28, 0.7), rtol=1e-13
    )
    keys = {"kind": "spinning_dust", "expand": {"peak": 2, "width": 1}}
    expected = [
        (spinning(21.01) - spinning(20.99)) / 0.02,
        (spinning(21.01) + spinning(20.99) - 2 * spinning()) / 2e-4,
        (spinning(width=0.5001) - spinning(width=0.4999)) / 2e-4,
    ]
    np.testing.assert_allclose([readings(row, **keys) for row in (1, 2, 3)], expected, rtol=3e-6, atol=1e-9)


def test_curvature_and_the_backgrounds():
    x = GHZ / 30
    np.testing.assert_allclose(
        readings(kind="synchrotron", curvature=-0.05), x ** (-3.1 - 0.05 * np.log(x)), rtol=1e-13
    )
    np.testing.assert_allclose(
        readings(1, kind="synchrotron", expand={"curvature": 1}),
        x**-3.1 * np.log(x) ** 2,
        rtol=1e-12,
        atol=1e-12,
    )
    np.testing.assert_allclose(readings(kind="radio"), x**-2.5, rtol=1e-13)
    np.testing.assert_allclose(
        readings(kind="cib"), readings(kind="dust", beta=1.7, temperature_k=10.7), rtol=1e-13
    )


def test_the_backgrounds_have_prior_blocks_of_their_own(toy):
    prior = daskmem.separate(
        toy.run(components=[{"kind": k} for k in ("radio", "synchrotron", "cib", "dust")])
    ).prior()
    assert (prior[10] != 0).astype(int).tolist() == [[1, 0, 0, 0], [0, 1, 0, 1], [0, 0, 1, 0], [0, 1, 0, 1]]


def mixing_of(run):
    result = daskmem.separate(run)  # its folder lasts only as long as it does
    return result._parts[0].read("model", "response")[0]


def test_a_line_through_a_top_hat_or_by_its_responses(toy):
    """1 K km/s at 75 GHz is 1 K over 75 GHz / 299792, diluted in a band of 20 GHz."""
    ghz, line = np.linspace(60, 80, 2001), {"kind": "line", "lines_ghz": [75, 500], "ratios": [2, 1]}
    expected = 2e6 * 75**3 / 299792.458 / np.trapezoid(ghz**2 / rj_to_cmb(ghz), ghz)
    run = toy.run(components=[*toy.run().components, line])
    assert "channels 70 may hold a line, but have no bandpass" in said(run)
    channels = toy.run_with(1, bandpass=np.c_[ghz, np.ones(2001)]).channels
    np.testing.assert_allclose(
        mixing_of(run.replace(channels=channels))[:, 3], [0, expected, 0, 0], rtol=1e-13
    )
    given = {"kind": "co", "responses": {"143": "0.002 mK_CMB", "353": 7}}
    np.testing.assert_allclose(
        mixing_of(toy.run(components=[{"kind": "cmb"}, given]))[:, 1], [0, 0, 2, 7], rtol=1e-13
    )
    assert "no channel '100'" in said(toy.run(components=[{"kind": "co", "responses": {"100": 1, "70": 1}}]))


@pytest.mark.parametrize(
    ("ghz", "ratio", "planck"), [(100, 1, 14.78), (217, 0.62, 45.85), (353, 0.29, 175.1)]
)
def test_co_in_hfis_bands_is_as_planck_has_it(data, ghz, ratio, planck):
    """The usual values, in uK_CMB for 1 K km/s of each line."""
    band = Band.tabulated(ghz, *read_bandpass(data / "bandpasses/HFI_RIMO_R3.00.fits", ghz, None, None)[:2])
    assert fields_of(daskmem.Component(kind="co"))[0].reading(band, UK_CMB) == pytest.approx(
        ratio * planck, rel=0.05
    )


def test_the_recommended_planck_model_finds_its_foregrounds(tmp_path):
    run = daskmem.simulate(tmp_path, nside=32, sky="realistic", seed=5)
    found = foregrounds.errors(run, foregrounds.models(run)["recommended"])
    shares = [error / rms for (error, rms), _ in found.values()]
    assert len(found) == 3 and np.all(np.less(shares, [0.02, 0.005, 0.02]))
