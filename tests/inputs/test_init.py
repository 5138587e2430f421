"""From archive files to a result in two commands."""

import re
import shutil
import tomllib

import healpy as hp
import numpy as np
import pytest
from toy import contents, latitude, write

import daskmem

pytestmark = pytest.mark.quick

PLANCK = {
    **{name: f"LFI_SkyMap_{name}-BPassCorrected_1024_R3.00_full.fits" for name in ("030", "044", "070")},
    **{name: f"HFI_SkyMap_{name}_2048_R3.01_full.fits" for name in ("100", "143", "217", "545", "857")},
    "353": "HFI_SkyMap_353-psb_2048_R3.01_full.fits",
}


def channels_in(path):
    return {
        channel["name"]: channel for channel in tomllib.loads(path.read_text(encoding="utf-8"))["channel"]
    }


def test_the_wmap_maps(data, tmp_path, command):
    maps, run = sorted(data.glob("real_sky/wmap*.fits")), tmp_path / "run.toml"
    assert command("init", *maps, "--instrument", "wmap9", "--out", run)[0] == 0
    assert list(channels_in(run)) == ["K", "Ka", "Q", "V", "W"]
    assert all(
        f"_{name}_v5" in c["map"] and c["smoothed_to_arcmin"] == 60 for name, c in channels_in(run).items()
    )
    result = daskmem.separate(run)
    smica, mask = (hp.read_map(*data.glob(f"real_sky/{name}*")) for name in ("map_smica", "com_mask"))
    assert (
        result.notices == () and np.std((result.map("cmb") - smica)[mask > 0]) < 0.15 * smica[mask > 0].std()
    )


def test_files_as_plancks(data, tmp_path, command):
    simulated = daskmem.simulate(tmp_path / "sky", nside=32, sky="realistic")
    for channel in simulated.channels:
        (sky, cards), variance = hp.read_map(channel.map.file, h=True), hp.read_map(channel.variance.file)
        unit = dict(cards)["TUNIT1"].replace("K_CMB", "Kcmb")
        columns = {
            "I_STOKES": sky,
            "Q_STOKES": 0 * sky,
            "U_STOKES": 0 * sky,
            "HITS": 1 / variance,
            "II_COV": variance,
        }
        write(
            tmp_path / PLANCK[channel.name],
            [hp.reorder(values, r2n=True) for values in columns.values()],
            [unit, unit, unit, "", f"({unit})^2"],
            nest=True,
            column_names=list(columns),
            extra_header=[("FREQ", channel.name)],
        )
    assert (
        command("init", *tmp_path.glob("*.fits"), "--instrument", "planck2018", "--out", tmp_path / "a.toml")[
            0
        ]
        == 0
    )
    found, expected = daskmem.separate(tmp_path / "a.toml"), daskmem.separate(simulated)
    assert found.notices == () and np.std(found.map("cmb") - expected.map("cmb")) < 0.003

    for path in [*data.glob("bandpasses/*RIMO*"), *data.glob("beams/Bl_T_*")]:
        shutil.copy(path, tmp_path)
    write(
        tmp_path / "HFI_Mask_GalPlane-apo0_2048_R2.00.fits",
        [latitude(32) > 9] * 2,
        column_names=["GAL020", "GAL040"],
    )
    run = tmp_path / "b.toml"
    assert (
        "for mask" in command("init", *tmp_path.glob("*.fits"), "--instrument", "planck2018", "--out", run)[1]
    )
    found = channels_in(run)
    assert found["030"]["bandpass"] == {"file": "LFI_RIMO_R3.31.fits", "weighting": "rj"}
    assert (found["070"]["beam"], found["100"]["bandpass"]) == ("LFI_RIMO_R3.31.fits", "HFI_RIMO_R3.00.fits")
    assert (found["143"]["beam"], found["100"]["fwhm_arcmin"]) == ("Bl_T_R3.01_fullsky_143x143.fits", 9.66)
    assert "mask: column is still a question" in command("check", run)[2]
    run.write_text(run.read_text().replace('column = "?"', 'column = "GAL040"'))
    assert command("check", run)[0] == 0


def test_what_it_cannot_tell_is_asked_by_name(toy, tmp_path, command):
    folder = tmp_path / 'my "maps" #1\nand $HOME'
    folder.mkdir()
    for i, name in enumerate(["low", "mid_70GHz", "high_smoothed_143GHz"]):
        write(folder / f"{name}.fits", toy.maps[i], ["uK", "uK_CMB", None][i])
    write(folder / "mid_70GHz_variance.fits", toy.variance[1], "uK_CMB^2")
    (folder / "notes.txt").write_text("hello")
    status, output, _ = command("init", *folder.iterdir(), "--out", run := tmp_path / "run.toml")
    assert status == 0 and "notes.txt" in output and "--instrument" in output
    assert channels_in(run)["70"]["variance"] == f"{folder.name}/mid_70GHz_variance.fits"
    status, _, error = command("check", run)
    assert status == 2 and set(re.findall(r"channel '(\w+)': (\w+) is still a question", error)) == {
        *(("low", key) for key in ("unit", "frequency_ghz", "fwhm_arcmin", "depth")),
        *(("143", key) for key in ("unit", "fwhm_arcmin", "smoothed_to_arcmin", "depth")),
        ("70", "fwhm_arcmin"),
    }
    answers = {"unit": '"uK_CMB"', "frequency_ghz": 30, "depth": '"11 uK_CMB deg"'}
    run.write_text(re.sub(r'(\w+) = "\?"', lambda m: f"{m[1]} = {answers.get(m[1], 350)}", run.read_text()))
    assert daskmem.separate(run).channels == ("70", "143", "low")


def test_n_obs_gets_sigma0_and_a_header_that_contradicts_the_name_gets_a_question(toy, tmp_path, command):
    for band, cards in {"K": [], "Q": [("FREQ", "94 GHz")]}.items():
        path, units = tmp_path / f"wmap_band_imap_r9_9yr_{band}_v5.fits", ["mK,thermodynamic", "counts"]
        write(
            path,
            [toy.maps[0], toy.variance[0]],
            units,
            column_names=["TEMPERATURE", "N_OBS"],
            extra_header=cards,
        )
    command("init", *tmp_path.glob("*.fits"), "--instrument", "wmap9", "--out", tmp_path / "run.toml")
    known, unclear = channels_in(tmp_path / "run.toml").values()
    assert (known["sigma0"], known["hits"]["column"]) == ("1.429 mK_CMB", "N_OBS") and unclear["depth"] == "?"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sky30.fits", "--out", "run.toml"], "run.toml exists"),
        (["sky30.fits", "--out", "sky70.fits"], "sky70.fits exists"),
        (["sky30.fits", "--instrument", "wmap", "--out", "new.toml"], "did you mean 'wmap9'"),
        (["absent.fits", "--out", "new.toml"], "absent.fits does not exist"),
        (["var30.fits", "--out", "new.toml"], "none of the files is a HEALPix or CAR map of the sky"),
    ],
)
def test_it_overwrites_nothing(toy, tmp_path, monkeypatch, command, arguments, message):
    toy.files(tmp_path)
    monkeypatch.chdir(tmp_path)
    before = contents(tmp_path)
    status, _, error = command("init", *arguments)
    assert status == 2 and message in error and contents(tmp_path) == before


def test_files_that_are_no_channel_of_the_preset(toy, tmp_path, command):
    names = [
        "sky_100GHz_I",
        "sky_100GHz_Q",
        "noise_100GHz",
        "act_150GHz",
        "map_217GHz_nomask",
        "a_353GHz",
        "b_353GHz",
    ]
    names += ["HFI_SkyMap_143_halfmission-1", "HFI_SkyMap_143_halfmission-2"]
    paths = [write(tmp_path / f"{name}.fits", toy.maps[0], "K_CMB") for name in names]
    command("init", *paths, "--instrument", "planck2018", "--out", tmp_path / "run.toml")
    found = channels_in(tmp_path / "run.toml")
    assert {name: channel.get("map") or channel["splits"] for name, channel in found.items()} == {
        "100": "sky_100GHz_I.fits",
        "143": [path.name for path in paths[-2:]],
        "150": "act_150GHz.fits",
        "217": "map_217GHz_nomask.fits",
        "353": "?",
    }
    assert found["150"]["depth"] == "?" and "depth" not in found["143"]
