"""Q and U, their sign, their noise and their beams, in the forms that they come in."""

import dask.array as da
import healpy as hp
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from polar_toy import PolarToy, assert_same_polarisation
from toy import said, write

import daskmem
from daskmem.api.separation import inspect
from daskmem.base.errors import Findings
from daskmem.kernels.noise.covariance import level_and_anisotropy, times_inverse

COSMO = {"extra_header": [("POLCCONV", "COSMO")]}
QU = {"column_names": ["Q_STOKES", "U_STOKES"], **COSMO}


@pytest.fixture(scope="module")
def sky():
    return PolarToy(8, 12)


def channel_of(run, name="70"):
    return next(c for c in inspect(run, 1, None, Findings()).jobs[-1].channels if c.name == name)


def whole(source):
    return source.read((0, 12 * source.nside**2))


MAPS = {
    "healpy's": lambda m, d: write(d / "a.fits", m, "uK_CMB", **COSMO),
    "Q and U alone": lambda m, d: write(d / "a.fits", m[1:], "uK_CMB", **QU),
    "U first": lambda m, d: write(d / "a.fits", m[:0:-1], column_names=["U", "Q"], **COSMO),
    "a file each": lambda m, d: [write(d / f"{i}.fits", row, **COSMO) for i, row in enumerate(m)],
    "two files": lambda m, d: [write(d / f"{i}.fits", row, **COSMO) for i, row in enumerate(m[1:])],
    "columns": lambda m, d: [
        {"file": write(d / "a.fits", m, column_names=list("abc"), **COSMO), "column": name} for name in "bc"
    ],
    "IAU": lambda m, d: write(d / "a.fits", m * [[1], [1], [-1]], extra_header=[("POLCCONV", "iau")]),
    "partial": lambda m, d: write(d / "a.fits", m, partial=True, **COSMO),
    "second sky": lambda m, d: {
        "file": write(
            d / "a.fits",
            [*2 * m, *m],
            column_names=[f"{s}_STOKES{e}" for e in ("", "_INP") for s in "IQU"],
            **COSMO,
        ),
        "column": "I_STOKES_INP",
    },
    "array of two": lambda m, d: m[1:],
    "list of arrays": lambda m, d: list(m),
    "Dask": lambda m, d: da.from_array(m, (1, 100)),
}


@pytest.mark.parametrize("form", MAPS)
def test_q_and_u_are_read_from(sky, tmp_path, form):
    run = sky.run_with(1, map=MAPS[form](sky.maps[1], tmp_path))
    np.testing.assert_array_equal(whole(channel_of(run).maps.skies[0]), sky.maps[1, 1:])
    assert said(run) == ""


def test_a_quantity_keeps_its_unit(sky):
    channel = channel_of(sky.run_with(1, map=sky.maps[1] * units.MJy / units.sr, unit=None))
    assert str(channel.unit) == "MJy/sr"


def test_plancks_files_in_either_convention_give_the_arrays_result(sky, tmp_path):
    solver = {"coupled_iterations": 2}  # which sees the sign of QU too
    expected = daskmem.separate(sky.run("IQU", solver=solver))
    for sign, cards, convention in [
        (1, {"POLCCONV": "COSMO"}, None),
        (-1, {"POLCCONV": "IAU"}, None),
        (-1, {}, "IAU"),
    ]:
        paths = [
            sky.write_as_planck(tmp_path / f"{i}{sign}{len(cards)}.fits", i, sign, **cards) for i in range(4)
        ]
        channels = [sky.channel(i, map=p, variance=p, polarisation=None) for i, p in enumerate(paths)]
        result = daskmem.separate(sky.run("IQU", channels=channels, solver=solver, convention=convention))
        assert_same_polarisation(result, expected)
        assert result.notices == expected.notices
    assert "channels 30, 70, 143, 353 have no POLCCONV" in said(sky.run(channels=channels))


@pytest.mark.parametrize("ending", ["masked", "smoothed10deg_fortran"])
def test_wmaps_files_read_as_healpy_reads_them(sky, data, ending):
    path = data / f"healpix_forms/wmap_band_iqumap_r9_7yr_W_v4_udgraded32_{ending}.fits"
    run = sky.run_with(1, map=path, unit="mK_CMB", variance=None, polarisation=None, depth_p="1 uK_CMB deg")
    expected = hp.read_map(path, (1, 2))
    np.testing.assert_array_equal(
        whole(channel_of(run).maps.skies[0]), np.where(hp.mask_bad(expected), np.nan, expected)
    )


def noise_forms(v, d):
    """Each states the variance `v` of Q and of U."""
    depth = f"{np.sqrt(v.mean() * hp.nside2pixarea(8, degrees=True))} uK_CMB deg"
    wmap = write(d / "n.fits", [v, 4 / v, 0 * v, 4 / v], column_names=["N_OBS", "QQ", "QU", "UU"])
    planck = write(d / "p.fits", [1 / v, v, v, v], column_names=["HITS", "II_COV", "QQ_COV", "UU_COV"])
    return [
        {"depth_p": depth, "hits": 1 / v},
        {"depth_p": depth, "hits": {"file": planck, "column": "HITS"}},
        {"variance": np.array([9 * v, v, v])},
        {"variance": np.array([9 * v, v, v, v, 0 * v, v])},
        {"variance": write(d / "v.fits", [9 * v, v, v], "uK_CMB^2")},
        {"inverse_variance": [1 / v, 1 / v]},
        {"variance": 9 * v, "polarisation": {"variance": v}},
        {"variance": 9 * v, "polarisation": {"inverse_variance": [1 / v, 0 * v, 1 / v]}},
        {"polarisation": {"sigma0": "2 uK_CMB", "hits": wmap}},
    ]


def test_every_form_of_noise_gives_the_same_weights(sky, tmp_path):
    variance = sky.covariance[1, 0]
    for keys in noise_forms(variance, tmp_path):
        checked = inspect(
            sky.run_with(1, **{"variance": None, "polarisation": None} | keys), 1, None, Findings()
        )
        good = checked.jobs[-1].scans["70"]["good_weight"]
        assert good == pytest.approx(np.quantile(1 / variance[:-1], 0.75), rel=1e-12), keys


@given(st.floats(1e-6, 1e6), st.floats(1e-2, 1e2), st.floats(-0.99, 0.99), st.booleans())
def test_a_level_and_an_anisotropy_hold_any_covariance(size, ratio, correlation, is_inverse):
    matrix = size * np.array([[ratio, correlation], [correlation, 1 / ratio]])
    given = np.linalg.inv(matrix) if is_inverse else matrix
    level, anisotropy = level_and_anisotropy(given.ravel()[[0, 1, 3], None], is_inverse)
    found = times_inverse(anisotropy, np.eye(2)) * (level if is_inverse else 1 / level)
    np.testing.assert_allclose(found @ matrix, np.eye(2), rtol=0, atol=1e-9)


def test_a_beam_file_gives_its_column_for_e(sky, data):
    path = data / "beams/Bl_TEB_R3.01_fullsky_100x100.fits"
    for beam in (path, {"file": path, "column": "T"}):
        window = channel_of(sky.run_with(1, beam=beam, fwhm_arcmin=None)).window
        np.testing.assert_array_equal(window[2:], fits.getdata(path)["E"][2:13])


def test_a_prior_file_gives_its_ee_and_bb(sky, data):
    path = data / "spectra/camb_lenspotentialCls.dat"
    components = [{"kind": "cmb", "polarisation": {"spectrum": path}}]
    prior = inspect(sky.run(components=components), 1, None, Findings()).jobs[0].given_prior
    ell, _, *expected = np.loadtxt(path)[:11, :4].T
    np.testing.assert_allclose(prior[:, 2:, 0, 0] * ell * (ell + 1) / (2 * np.pi), expected, rtol=1e-13)


FAULTS = {
    "its Q and U have no noise": lambda s, d: s.run_with(1, "IQU", polarisation=None),
    "taken as that of Q and of U": lambda s, d: s.run_with(1, polarisation=None, variance=s.covariance[1, 0]),
    "its intensity has no noise": lambda s, d: s.run_with(1, "IQU", variance=None),
    "holds no Q and U": lambda s, d: s.run_with(1, "IQU", map=s.maps[1, 0]),
    "channels 70 hold no Q and U": lambda s, d: s.run_with(1, map=s.maps[1, 0], polarisation=None),
    "no channel's map holds Q and U": lambda s, d: s.toy.run(stokes="IQU"),
    "only one of Q and U": lambda s, d: s.run_with(
        1, map=write(d / "a.fits", s.maps[1, :2], column_names=["I", "Q"])
    ),
    "stands where Q should": lambda s, d: s.run_with(
        1, map=[write(d / f"{n}.fits", s.maps[1, 1], column_names=[f"{n}_STOKES"]) for n in "UQ"]
    ),
    "the same column": lambda s, d: s.run_with(1, map=2 * [write(d / "a.fits", s.maps[1, 1])]),
    "they must agree": lambda s, d: s.run_with(
        1, map=write(d / "a.fits", s.maps[1, 1:], ["uK_CMB", "K_CMB"], **QU)
    ),
    "are taken as those": lambda s, d: s.run_with(
        1, map=write(d / "a.fits", s.maps[1, 1:], column_names=list("ab"), **COSMO)
    ),
    "POLCCONV = LEFT": lambda s, d: s.run_with(
        1, map=write(d / "a.fits", s.maps[1], extra_header=[("POLCCONV", "left")])
    ),
    "QU beyond what QQ and UU allow": lambda s, d: s.run_with(
        1, polarisation={"variance": s.covariance[1] * [[1], [9], [1]]}
    ),
    'set stokes = "QU"': lambda s, d: s.run_with(1, "IQU", map=write(d / "a.fits", s.maps[1, 1:], **QU)),
    "no component is polarised": lambda s, d: s.run(components=[{"kind": "freefree"}]),
    "exactly zero": lambda s, d: s.run_with(1, map=s.maps[1] * [[1], [1], [0]] ** (np.arange(768) < 99)),
    "turn E into B": lambda s, d: s.run_with(1, fwhm_arcmin=10).replace(lmax=20),
    "are blank": lambda s, d: s.run_with(1, map=s.maps[1] * [[1], [0], [0]]),
    "may be II, QQ and UU": lambda s, d: s.run_with(
        1, polarisation={"variance": write(d / "v.fits", s.covariance[1])}
    ),
    "with no I": lambda s, d: s.run_with(1, "IQU", map=s.maps[1, 1:]),
    "give exactly one of": lambda s, d: s.run_with(1, depth_p="1 uK_CMB deg"),
}


@pytest.mark.parametrize("message", FAULTS)
def test_the_cause_is_named(sky, tmp_path, message):
    assert message in said(FAULTS[message](sky, tmp_path))


def test_init_drafts_a_polarised_run(sky, tmp_path, command):
    names = [
        f"{kind}_SkyMap_{ghz}_R3.00_full.fits"
        for kind, ghz in [("LFI", "030"), ("LFI", "070"), ("HFI", "143")]
    ]
    paths = [sky.write_as_planck(tmp_path / name, i, POLCCONV="COSMO") for i, name in enumerate(names)]
    paths.append(write(tmp_path / "HFI_SkyMap_353_R3.00_full.fits", sky.maps[3], "uK_CMB", **COSMO))
    for stokes in ("QU", "IQU"):
        out = tmp_path / f"{stokes}.toml"
        assert command("init", *paths, "--instrument", "planck2018", "--stokes", stokes, "--out", out)[0] == 0
        channels = inspect(out, 1, None, Findings()).jobs[-1].channels
        assert [channel.maps.noise_form for channel in channels] == 3 * ["variance"] + ["uniform"]
        assert command("check", out)[0] == 0


def test_one_channel_with_the_other_sign_of_u_is_named():
    sky = PolarToy()
    result = daskmem.separate(sky.run_with(1, map=sky.maps[1] * [[1], [1], [-1]]))
    assert "channel '70' is left out: it has like Q but opposite U" in result.notices[0]


def test_a_channels_own_convention_overrules_its_header_also_in_apply(sky, tmp_path):
    path = write(tmp_path / "a.fits", sky.maps[1] * [[1], [1], [-1]], **COSMO)
    assert "believed over the run's" in said(sky.run_with(1, map=path).replace(convention="IAU"))
    own = {"convention": "IAU", "variance": sky.covariance[1] * [[1], [-1], [1]]}
    result = daskmem.separate(run := sky.run_with(1, map=path, polarisation=own))
    assert_same_polarisation(result, daskmem.separate(sky.run()))
    applied = daskmem.apply(result, {channel.name: channel.map for channel in run.channels})
    np.testing.assert_allclose(applied.map("cmb"), result.map("cmb"), rtol=0, atol=1e-12)


def test_only_a_rim_that_fades_is_cut():
    sky, z = PolarToy(), hp.pix2vec(16, np.arange(3072))[2]
    for hits, kept in [
        (np.where(z > 0.5, 30, 1) * (z > -0.5), (0.73, 0.77)),
        ((z + 0.5).clip(0) ** 2, (0.58, 0.63)),
    ]:
        run = sky.run_with(1, polarisation=None, depth_p="1 uK_CMB deg", variance=None, hits=hits)
        assert kept[0] < daskmem.separate(run)._run["sky_fraction"] < kept[1]
