"""Q and U through the solves, and out to files."""

import json
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import xarray
from astropy.io import fits
from polar_toy import PolarToy, assert_same_polarisation, q_and_u
from scipy.stats import theilslopes
from test_spin_kernels import direct_weights
from toy import FIELDS, latitude, redone

import daskmem
from daskmem.api import checking
from daskmem.engine.plan import Plan


@pytest.fixture(scope="module")
def sky():
    return PolarToy()


@pytest.fixture(scope="module")
def both(sky, tmp_path_factory):
    """IQU, with a channel and a component that have no polarisation."""
    run = sky.run("IQU")
    extra = sky.toy.channel(3, name="hot", frequency_ghz=353.5)
    faint = daskmem.Component(kind="freefree", spectrum=np.full(33, 1e-6))
    run = run.replace(channels=[extra, *run.channels], components=[faint, *run.components])
    return run, daskmem.separate(run, tmp_path_factory.mktemp("both"))


def test_each_side_of_an_iqu_run_is_as_it_is_alone(sky, both):
    run, result = both
    assert_same_polarisation(result, daskmem.separate(sky.run()))
    intensity = daskmem.separate(run.replace(stokes="I"))
    np.testing.assert_allclose(result.map("cmb")[0], intensity.map("cmb"), rtol=0, atol=1e-11)
    np.testing.assert_allclose(result.spectrum("cmb"), intensity.spectrum("cmb"), rtol=1e-11)
    assert not result.map("freefree")[1:].any() and not result.prior("B")[:, 0].any()
    assert result.residual("hot").shape == (3072,) and result.residual("30").shape == (3, 3072)
    assert result.notices == intensity.notices


@pytest.mark.parametrize(("field", "limit"), [("cmb", 0.135), ("synchrotron", 0.135), ("dust", 0.035)])
@pytest.mark.quick
def test_maps_are_right_within_their_errors(sky, both, field, limit):
    error = both[1].map(field)[1:] - sky.truth(field)
    assert error.std() == pytest.approx(both[1].map_error(field, "U"), rel=0.06)
    assert error.std() < limit * sky.truth(field).std()


@pytest.mark.quick
def test_files_are_what_healpy_makes_of_the_alm(sky, both):
    result = both[1]
    maps, cards = hp.read_map(f"{result.folder}/maps/cmb.fits", (0, 1, 2), h=True)
    expected = hp.alm2map(result.alm("cmb"), 16, fwhm=np.radians(sky.toy.fwhm[-1] / 60))
    np.testing.assert_allclose(maps, expected, rtol=0, atol=1e-10)
    assert {"POLCCONV": "COSMO", "TTYPE3": "U_POLARISATION", "TUNIT3": "uK_CMB"}.items() <= dict(
        cards
    ).items()
    fits.open(f"{result.folder}/maps/cmb.fits", memmap=False, lazy_load_hdus=False).verify("exception")
    for pair in ("EE", "BB", "TE", "TB", "EB"):
        table = np.loadtxt(f"{result.folder}/spectra/dust_{pair}.txt", unpack=True)
        np.testing.assert_allclose(table[1:], result.spectrum("dust", pair), rtol=1e-9)
    tree = xarray.open_datatree(f"{result.folder}/run.zarr", engine="zarr", consolidated=False)
    np.testing.assert_array_equal(tree["polarisation/B/solution"]["T"][0], result.alm("cmb", "B"))
    page = Path(result.folder, "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("dust, polarised intensity", "cmb U", "TB, which should be zero"))
    assert page.index("Input") < page.index("B modes") < page.index('id="trust"') < page.index("<details")


def test_what_a_result_lacks_is_named(sky, both):
    alone = daskmem.separate(sky.run())
    assert alone.map("cmb").shape == (2, 3072) and alone.stokes == "QU"
    for ask, message in [
        (lambda: alone.spectrum("cmb"), "EE, EB, BB"),
        (lambda: alone.response("cmb"), "name the part"),
        (lambda: both[1].spectrum("freefree", "TE"), "no polarisation"),
        (lambda: both[1].weights("hot", "E"), "no polarisation"),
    ]:
        with pytest.raises(daskmem.InputError, match=message):
            ask()


@pytest.mark.quick
def test_a_runs_weights_are_the_direct_sums():
    sky, seen = PolarToy(8, 12), latitude(8) > 10
    result, inverse = daskmem.separate(sky.run(mask=seen)), np.linalg.inv(sky.matrices()[1])
    expected = direct_weights(seen * np.array([inverse[:, 0, 0], inverse[:, 0, 1], inverse[:, 1, 1]]), 12)
    np.testing.assert_allclose([result.weights("70", part) for part in "EB"], expected, rtol=1e-12)


@pytest.mark.parametrize("method", ["wiener", "mem"])
def test_the_coupled_solve_equals_a_dense_one(method):
    sky, masks = PolarToy(8, 10, sigma=0.3), [latitude(8) > degrees for degrees in (10, 20, 10, -1)]
    ell, m = hp.Alm.getlm(10)
    to_complex = np.hstack([np.diag(np.where(m, 1, np.sqrt(2))), 1j * np.eye(len(m))[:, m > 0]])
    each_ell, basis = np.r_[ell, ell[m > 0]], to_complex.T
    synthesis = np.array([[q_and_u(np.outer(part, mode), 8) for mode in basis] for part in np.eye(2)])
    rms, normal, target = np.sqrt(sky.spectra), 0, 0
    for c, inverse in enumerate(np.linalg.inv(sky.matrices())):
        gain = (sky.toy.mixing[c, :, None, None] * rms * sky.beams[c])[..., each_ell]
        design = (gain[..., None, None] * synthesis).reshape(-1, 2, 768)
        weighted = np.einsum("pij,njp->nip", inverse * masks[c][:, None, None], design).reshape(
            len(design), -1
        )
        normal = normal + weighted @ design.reshape(len(design), -1).T
        target = target + weighted @ sky.maps[c, 1:].ravel()
    x = np.zeros(len(target))
    for _ in range(15):
        slope, bend = (4 * np.arcsinh(x / 2), 4 / np.hypot(x, 2)) if method == "mem" else (2 * x, 2 + 0 * x)
        x -= np.linalg.solve(normal + np.diag(bend), normal @ x - target + slope)
    expected = x.reshape(3, 2, -1) @ basis * rms[..., ell]

    channels = [sky.channel(i, mask=mask) for i, mask in enumerate(masks)]
    solver = {"method": method, "alpha": 4, "coupled_iterations": 300, "coupled_tolerance": 1e-8}
    result = daskmem.separate(sky.run(given=True, channels=channels, solver=solver))
    for name, alm in zip(FIELDS, expected, strict=True):
        np.testing.assert_allclose(result.alm(name), alm, atol=1e-5 * np.abs(alm).std())


def with_splits(sky, **changes):
    noise = sky.noise(np.random.default_rng(5))
    halves = [[sky.maps[i, 1:] + sign * noise[i] for sign in (1, -1)] for i in range(4)]
    channels = [
        sky.channel(i, map=None, splits=halves[i], variance=None, polarisation=None) for i in range(4)
    ]
    return sky.run(channels=channels, **changes)


def test_splits_give_the_noise_and_a_half_difference():
    sky = PolarToy(32, 48)
    result = daskmem.separate(with_splits(sky))
    real = (result.map("cmb") - sky.truth("cmb")).std()
    assert result.map_error("cmb") == pytest.approx(real, rel=0.04) and not result.notices
    assert result.half_difference("cmb").std() == pytest.approx(real, rel=0.05)


def test_split_transforms_and_apply_give_the_same_local_and_modelled_fields(monkeypatch):
    sky = PolarToy(32, 40)
    components = [{"kind": "cmb", "local": True}, {"kind": "synchrotron"}, {"kind": "dust"}]
    run = with_splits(sky, mask=latitude(32) > 10, components=components)
    whole = daskmem.separate(run)
    applied = daskmem.apply(whole, run)
    for name in FIELDS:
        np.testing.assert_allclose(
            applied.map(name), whole.map(name), rtol=0, atol=3e-6 * whole.map(name).std()
        )
    inside = whole.confidence_mask("cmb")[0] & (latitude(32) > 20)
    assert (whole.map("cmb") - sky.truth("cmb"))[:, inside].std() < 0.11 * sky.truth("cmb").std()
    monkeypatch.setattr(checking, "plan_for", lambda *_: Plan(2, 4096, 300, True, 48, 16))
    assert_same_polarisation(daskmem.separate(run), whole, 1e-5)


@pytest.mark.quick
def test_apply_takes_a_dict_of_i_q_and_u(sky, both):
    maps = {channel.name: channel.map for channel in both[0].channels}
    np.testing.assert_allclose(
        daskmem.apply(both[1], maps).alm("dust"), both[1].alm("dust"), rtol=0, atol=1e-12
    )
    with pytest.raises(daskmem.InputError, match="holds none"):
        daskmem.apply(both[1], maps | {"70": sky.maps[1, 0]})


def test_adding_polarisation_to_a_store_keeps_its_intensity(sky, tmp_path):
    daskmem.separate(sky.run("I"), tmp_path, report=False)
    before = (tmp_path / "run.zarr/solution/T/c.0.0").stat().st_mtime_ns
    daskmem.separate(sky.run("IQU"), tmp_path, report=False)
    assert (tmp_path / "run.zarr/solution/T/c.0.0").stat().st_mtime_ns == before
    assert set(redone(daskmem.separate(sky.run("I"), tmp_path, report=False))) <= {"check", "files"}
    assert (
        not (tmp_path / "spectra/cmb_EE.txt").exists()
        and hp.read_map(tmp_path / "maps/cmb.fits", None).ndim == 1
    )


def test_an_index_is_fitted_for_each_side(tmp_path):
    sky = PolarToy(16, 32, sigma=0.03)
    dust = {"kind": "dust", "beta": 1.7, "polarisation": {"beta": 1.4, "fit": ["beta"]}}
    daskmem.separate(
        sky.run("IQU", components=[{"kind": "cmb"}, {"kind": "synchrotron"}, dust]), tmp_path, report=False
    )
    ((name, found),) = json.loads((tmp_path / "fitted.json").read_text()).items()
    assert name == "dust.beta_p" and abs(found["value"] - 1.55) < 3 * found["sigma"] < 0.05


def test_an_expansion_gives_the_index_where_dust_is_bright(tmp_path):
    keys = {"stokes": "QU", "instrument": "litebird", "dust_order": 1, "dust_temperature_rms": 0}
    temperature = 16.2 + hp.pix2vec(16, np.arange(3072))[0]
    run = daskmem.simulate(tmp_path, nside=16, templates={"dust_temperature": temperature}, **keys)
    found = daskmem.separate(run).map("dust_temperature")
    detected = found != hp.UNSEEN
    slope, centre = theilslopes(found[detected], temperature[detected] - 16.2)[:2]
    assert detected.mean() > 0.9 and (slope, centre) == pytest.approx((1, 16.2), abs=0.12)
