import os
import runpy
import sys

import healpy as hp
import numpy as np
import pytest
import template_sky
from toy import ROOT

import daskmem

PIPELINE = ROOT / "pipelines" / "real_sky.py"
MASK = "com_mask_cutoff_0.9_nside_128.fits"


def score(cmb, folder):
    """The rms difference from SMICA inside the common mask, less monopole and dipole."""
    seen = hp.read_map(folder / MASK) > 0
    basis = np.c_[np.ones(seen.sum()), np.transpose(hp.pix2vec(128, np.flatnonzero(seen)))]
    difference = (cmb - hp.read_map(folder / "map_smica_nside_128.fits"))[seen]
    return np.std(difference - basis @ np.linalg.lstsq(basis, difference)[0])


def test_the_cmb_is_close_to_smica(data, command, tmp_path):
    status, out, _ = command("separate", data / "real_sky/run.toml", "--out", tmp_path, "--no-report")
    assert status == 0 and "chi^2 per mode" in out
    assert score(hp.read_map(tmp_path / "maps/cmb.fits"), data / "real_sky") < 7.8


def test_with_no_model_it_is_closer_still(data):
    run = daskmem.read_run(data / "real_sky/run.toml").replace(components=[])
    result = daskmem.separate(run)
    assert score(result.map("cmb"), data / "real_sky") < 5.2 and not [
        n for n in result.notices if "modes" in n
    ]


def test_the_template_sky_has_the_templates_dust_and_can_be_cleaned(data, tmp_path):
    maps = template_sky.templates(data / "templates", 64, 0)
    assert 1.4 < np.median(maps["dust_beta"]) < 1.7 and 18 < np.median(maps["dust_temperature"]) < 23
    run = template_sky.simulate(data / "templates", tmp_path, nside=64, seed=0)
    result = daskmem.separate(run)
    error = (result.map("cmb") - hp.read_map(tmp_path / "truth/cmb.fits"))[result.confidence_mask("cmb")]
    assert error.std() < 2.3


def test_it_is_closer_with_the_common_mask(data):
    run = daskmem.read_run(data / "real_sky/run.toml").replace(mask=data / "real_sky" / MASK)
    assert score(daskmem.separate(run).map("cmb"), data / "real_sky") < 7.3


def test_the_pipeline_reports_the_same_score(data, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", os.fspath(data / "real_sky"), "--out", str(tmp_path)])
    runpy.run_path(str(PIPELINE), run_name="__main__")
    printed = float(capsys.readouterr().out.split("uK")[0].split()[-1])
    assert printed == pytest.approx(
        score(hp.read_map(tmp_path / "local/maps/cmb.fits"), data / "real_sky"), abs=0.01
    )
    assert printed < 5.2
