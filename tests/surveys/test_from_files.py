"""A simulated joint survey, and files as the archives have them, through the commands."""

import tomllib

import healpy as hp
import joint_survey as pipeline
import numpy as np
import pytest
from gridded_toy import turned, whole_sky
from pixell import curvedsky, enmap

import daskmem
from daskmem.api.separation import inspect
from daskmem.base.errors import Findings
from daskmem.io.store.folder import Folder
from daskmem.simulator.realistic import RealisticSky


def test_a_simulated_joint_survey_and_its_report(tmp_path, command):
    sky, out = tmp_path / "sky", tmp_path / "result"
    options = "--nside", 64, "--sky", "realistic", "--ground", "so_lat", "--filter-ell", 30, "--knee-ell", 40
    assert command("simulate", *options, "--out", sky)[0] == 0
    seen = hp.read_map(sky / "variance_f150.fits") > 0
    assert seen.mean() == pytest.approx(0.2, abs=0.005)
    status, _, error = command("separate", sky / "run.toml", "--out", out)
    assert status == 0 and "warning" not in error, error
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "Footprints" in page and "f030, f040, f090, f150, f220, f280" in page
    used = Folder.at(out).used_bytes()
    assert used < inspect(sky / "run.toml", None, None, Findings()).disk_bytes < 3 * used


def test_init_on_planck_with_car_files_of_act(tmp_path, command):
    """The ground survey's maps are made here, by pixell, from the satellite's at the nearest frequencies."""
    planck = daskmem.simulate(tmp_path, nside=32, sky="realistic")
    shape, wcs = whole_sky(degrees=1)
    for band, channel in zip(("f090", "f150", "f220"), planck.channels[3:6], strict=True):
        alm = turned([hp.map2alm(1e6 * hp.read_map(channel.map.file), lmax=64)], ["G", "C"])[0]
        values = curvedsky.alm2map(alm, enmap.zeros(shape, wcs))[30:110]
        stem = tmp_path / f"act_dr6.02_std_AA_night_pa5_{band}_4way_coadd"
        enmap.write_map(f"{stem}_map.fits", values, extra={"BUNIT": "uK"})
        enmap.write_map(f"{stem}_ivar.fits", values.pixsizemap() / np.radians(1) ** 2 + 0 * values)
    files = *tmp_path.glob("*.fits"), "--out", (run := tmp_path / "joint.toml")
    assert command("init", *files, "--instrument", "planck2018,act_dr6")[0] == 0
    tables = tomllib.loads(run.read_text(encoding="utf-8"))
    assert (tables["coverage"], tables["frame"], tables["lmax"]) == ("each", "G", 179)
    assert [own["inverse_variance"][-25:] for own in tables["channel"] if own["name"] == "f150"] == [
        "f150_4way_coadd_ivar.fits"
    ]
    answered = run.read_text(encoding="utf-8").replace('"?"', '"uK_CMB"').replace("lmax = 179", "lmax = 64")
    run.write_text(answered, encoding="utf-8")
    result = daskmem.separate(run)
    assert [len(own["channels"]) for own in result._run["coverage"]["regions"]] == [12, 9]


def test_the_published_trial_at_a_small_size():
    trial = pipeline.Trial(RealisticSky(256, 512, 1, {"dust": 1.0, "synchrotron": 0.1}, {}), "I")
    case = pipeline.Case()
    ratios = np.array(list(trial.ratios(case, trial.joint(case), trial.best(case), trial.is_faint).values()))
    assert np.all(ratios < [1.12, 1.05, 1.03])


def test_channels_that_their_knee_drowns_do_little_harm():
    """On the whole sky, and unfiltered. If they stayed in the lowest bands, the error would treble."""
    trial = pipeline.Trial(RealisticSky(64, 128, 2, {"dust": 1.0, "synchrotron": 0.1}, {}), "I")
    error = trial.best(pipeline.Case(knee=(2000, -3)))["T"]
    assert pipeline.rms(error[trial.is_faint]) < 1.12 * pipeline.rms(trial.alone["T"][trial.is_faint])
