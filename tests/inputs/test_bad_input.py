"""Each bad input ends in exit status 2 and a message, and leaves earlier results as they were."""

import gzip
import shutil
from collections import namedtuple

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from toy import contents, latitude, save, write

import daskmem

ONES = np.ones(3072)


@pytest.fixture(scope="module")
def earlier(toy, tmp_path_factory):
    """A folder with a finished run, and with every kind of bad file beside its inputs."""
    folder = tmp_path_factory.mktemp("earlier")
    daskmem.separate(toy.files(folder), folder / "out", report=False)
    whole = (folder / "sky30.fits").read_bytes()
    (folder / "short.fits").write_bytes(whole[:9000])
    (folder / "headless.fits").write_bytes(whole[:3500])
    (folder / "short.fits.gz").write_bytes(gzip.compress(whole)[:9000])
    (folder / "text.fits").write_text("not a map")
    fits.PrimaryHDU(np.ones((4, 4))).writeto(folder / "image.fits")
    fits.BinTableHDU.from_columns([fits.Column("FLUX", "E", array=ONES)]).writeto(folder / "catalogue.fits")
    for name, key, value in (
        ("huge", "NSIDE", 2**29),
        ("wrong", "NSIDE", 32),
        ("order", "ORDERING", ""),
        ("ecliptic", "COORDSYS", "E"),
    ):
        fits.setval(shutil.copy(folder / "sky30.fits", folder / f"{name}.fits"), key, value=value, ext=1)
    for name, pixels, unit in (
        ("bare", ONES, "mK"),
        ("unitless", ONES, "unknown"),
        ("negative", np.r_[-1, ONES[1:]], "uK_CMB^2"),
        ("coarse", ONES[:768], "uK_CMB^2"),
        ("tiny", np.r_[1e-310, ONES[1:]], "uK_CMB^2"),
        ("zeros", 0 * ONES, None),
        ("plane", latitude(16) < 20, None),
        ("poles", latitude(16) > 30, None),
    ):
        write(folder / f"{name}.fits", pixels, unit)
    np.savetxt(folder / "columns.txt", np.c_[np.arange(40), np.ones(40)])
    np.savetxt(folder / "short_cl.txt", np.c_[np.arange(9), np.ones(9)], header="l C_l")
    return folder


def channel(**changes):
    def change(run):
        run["channel"][0] = {k: v for k, v in (run["channel"][0] | changes).items() if v is not None}

    return change


def component(**keys):
    return lambda run: run["component"].append(keys)


def top(**keys):
    return lambda run: run.update(keys)


def both(*changes):
    return lambda run: [change(run) for change in changes]


CASES = {
    "unknown key 'lmx'; did you mean 'lmax'": top(lmx=3),
    "channel '30': unknown key 'fwhm'; did you mean 'fwhm_arcmin'": channel(fwhm=3),
    "solver: method = 'ilc'": top(solver={"method": "ilc"}),
    'alpha: should be "evidence" or a positive number': top(solver={"alpha": -1}),
    "'frequency_ghz' is missing": channel(frequency_ghz=None),
    "frequency_ghz = 30000000000.0": channel(frequency_ghz=30e9),
    "give exactly one of variance, inverse_variance, depth, sigma0": channel(depth="1 uK_CMB deg"),
    "should be a positive number, a unit and an angle": channel(variance=None, depth="3 uK_CMB"),
    "did you mean 'synchrotron'": component(kind="syncrotron"),
    "beta does not apply to kind 'tsz'": component(kind="tsz", beta=2),
    "'temperature' is no parameter of freefree": component(kind="freefree", expand={"temperature": 1}),
    "more free fields (5: ": component(kind="freefree", expand={"beta": 1}),
    "synchrotron and freefree: degenerate": component(kind="freefree", beta=-3.1),
    "kinetic SZ has the CMB's frequency spectrum": component(kind="ksz"),
    "lmax = 48 is too high for maps of nside 16": top(lmax=48),
    "duplicate name: '70'": channel(name="70"),
    "duplicate name: 'cmb'": component(kind="tsz", name="CMB"),
    "'../../escaped' is unsafe": component(kind="tsz", name="../../escaped"),
    "absent.fits does not exist": channel(map="absent.fits"),
    "short.fits is truncated": channel(map="short.fits"),
    "headless.fits is truncated": channel(map="headless.fits"),
    "short.fits.gz is truncated": channel(map="short.fits.gz"),
    "text.fits is not a FITS file": channel(map="text.fits"),
    "image.fits is not a HEALPix map": channel(map="image.fits"),
    "catalogue.fits is not a HEALPix map": channel(map="catalogue.fits"),
    "claims NSIDE = 536870912; the limit is": channel(map="huge.fits"),
    "3072 pixels, where NSIDE = 32 has": channel(map="wrong.fits"),
    "has no ORDERING": channel(map="order.fits"),
    "has no column 'Q'; it has 0 T": channel(map={"file": "sky30.fits", "column": "Q"}),
    "(COORDSYS) disagree": channel(map="ecliptic.fits"),
    "says 'mK', which is ambiguous": channel(map="bare.fits"),
    "does not state its unit": channel(map="unitless.fits"),
    "says 'uK_CMB', but the run says unit = 'K_CMB'": channel(unit="K_CMB"),
    "where (uK_CMB)^2 is needed": channel(variance="sky30.fits"),
    "negative variance in 1 pixels": channel(variance="negative.fits"),
    "has nside 8, but its sky map has 16": channel(variance="coarse.fits"),
    "sigma0 needs hits": channel(variance=None, sigma0="1 mK_CMB"),
    "1 / variance exceed": channel(variance="tiny.fits"),
    "every pixel of": channel(mask="zeros.fits"),
    "leave no sky that all see": both(
        channel(mask="plane.fits"), lambda run: run["channel"][1].update(mask="poles.fits")
    ),
    "does not say whether it holds C_l or D_l": component(kind="ksz", spectrum="columns.txt"),
    "ends at l = 8, before lmax = 32": component(kind="ksz", spectrum="short_cl.txt"),
    "far from frequency_ghz = 30": channel(bandpass="short_cl.txt"),
    "were smoothed": both(channel(smoothed_to_arcmin=600), top(solver={"coupled_iterations": 3})),
    "nside = 1000000": top(output={"nside": 10**6}),
}


@pytest.mark.parametrize("message", CASES)
def test_bad_runs(toy, earlier, command, message):
    tables = toy.tables(earlier / "unused")
    CASES[message](tables)
    run, before = save(earlier, tables), contents(earlier / "out")
    for arguments in (["check", run], ["separate", run, "--out", earlier / "out"]):
        status, _, error = command(*arguments)
        assert status == 2 and message in error
    assert contents(earlier / "out") == before


@pytest.mark.quick
def test_all_problems_come_at_once(toy, earlier, command):
    tables = toy.tables(earlier / "unused") | {"lmax": 99, "subtact": "dipole"}
    for entry, change in zip(
        tables["channel"],
        ({"map": "absent.fits"}, {"variance": "negative.fits"}, {"unit": "K_RJ"}),
        strict=False,
    ):
        entry |= change
    tables["component"].append({"kind": "ksz"})
    status, _, error = command("separate", save(earlier, tables), "--out", earlier / "new")
    assert status == 2 and not (earlier / "new").exists()
    assert all(
        word in error for word in ("subtact", "absent.fits", "negative variance", "K_RJ", "kinetic SZ")
    )
    del tables["subtact"]
    assert "lmax = 99 is too high" in command("check", save(earlier, tables))[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--memory", "50MB"], "this run needs at least 4"),
        (["--memory", "lots"], "must be a size"),
        (["--workers", "0"], "at least 1"),
    ],
)
def test_bad_options(toy, tmp_path, command, arguments, message):
    status, _, error = command("separate", toy.files(tmp_path), "--out", tmp_path / "out", *arguments)
    assert status == 2 and message in error and not (tmp_path / "out").exists()


def test_an_input_is_never_overwritten(toy, earlier, command):
    channel(map="out/maps/cmb.fits")(tables := toy.tables(earlier / "unused"))
    run = save(earlier, tables)
    status, _, error = command("separate", run, "--out", earlier / "out")
    assert status == 2 and "is where this run writes" in error


def test_a_disk_too_full_is_refused_at_the_start(toy, tmp_path, command, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(1e6))
    status, _, error = command("separate", toy.files(tmp_path), "--out", tmp_path / "out")
    assert status == 2 and "MB of disk space" in error and not (tmp_path / "out").exists()


def test_broken_run_files_and_folders(tmp_path, command):
    (tmp_path / "run.toml").write_text('lmax = 3\nmask = "C:\\maps\\mask.fits"\n')
    status, _, error = command("check", tmp_path / "run.toml")
    assert status == 2 and "line 2" in error and "single quotes" in error
    assert "does not exist" in command("check", tmp_path / "none.toml")[2]
    assert "holds no daskmem run" in command("report", tmp_path)[2]


@pytest.mark.parametrize(
    "text",
    [
        "mask = " + "[" * 9000 + "]" * 9000,
        "mask = " + "[" * 99 + "]" * 99,
        "output" + ".a" * 5000 + " = 1",
        "lmax = " + "9" * 5000,
    ],
    ids=["lists", "fewer lists", "tables", "digits"],
)
@pytest.mark.quick
def test_absurd_run_files(toy, tmp_path, command, text):
    path = toy.files(tmp_path)
    path.write_text(f"{text}\n{path.read_text()}")
    status, _, error = command("check", path)
    assert status == 2 and ("nested" in error or "not valid TOML" in error) and len(error) < 500


def test_a_prior_that_is_no_covariance(toy):
    covariance = np.tile([[1.0, 2], [2, 1]], (33, 1, 1))
    with pytest.raises(daskmem.InputError, match="positive semi-definite at l = 0"):
        daskmem.check(toy.run(prior={"fields": ["cmb", "dust"], "covariance": covariance}))


junk = st.recursive(
    st.booleans() | st.integers(-3, 10**6) | st.floats() | st.text("ab/. 1é", max_size=4),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["file", "beta", "nside"]), inner)
    ),
    max_leaves=3,
)


@pytest.mark.parametrize("model", [daskmem.Run, daskmem.Channel, daskmem.Component])
@given(data=st.data())
def test_any_value_of_any_key_is_accepted_or_explained(toy, earlier, model, data):
    tables = toy.tables(earlier / "unused")
    place = {
        daskmem.Run: tables,
        daskmem.Channel: tables["channel"][0],
        daskmem.Component: tables["component"][2],
    }[model]
    place[
        data.draw(st.sampled_from(sorted(model.model_fields))).removesuffix(
            "s" if model is daskmem.Run else ""
        )
    ] = data.draw(junk)
    try:
        assert isinstance(daskmem.check(save(earlier, tables)), tuple)
    except daskmem.InputError as error:
        assert all(error.problems)
