"""`init` on files with the archives' names gives the noise that the simulator put into them."""

import tomllib

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from toy import write

import daskmem
from daskmem.sky.instruments import INSTRUMENTS

NSIDE = 16
PIXELS = 12 * NSIDE**2


def read(given):
    pixels = np.atleast_2d(hp.read_map(given.file, None, dtype=float))
    return np.where(hp.mask_bad(pixels), np.nan, pixels)


def table(ordering, unit, **columns):
    own = [
        fits.Column(n, "D", unit if len(n) > 5 else "counts", array=values) for n, values in columns.items()
    ]
    return fits.BinTableHDU.from_columns(own, fits.Header({"PIXTYPE": "HEALPIX", "ORDERING": ordering}))


def as_planck(folder, detector, sky, variance):
    name = f"{'LFI' if detector.ghz < 80 else 'HFI'}_SkyMap_{detector.name}_2048_R3.01_full.fits"
    names = [f"{s}_STOKES" for s in "IQU"][: len(sky)] + [f"{s}{s}_COV" for s in "IQU"][: len(sky)]
    units = [detector.unit] * len(sky) + [f"({detector.unit})^2"] * len(sky)
    write(folder / name, [*sky, *variance], units, column_names=names)


def as_wmap(folder, detector, sky, variance):
    hits = [
        float(own.split()[0]) ** 2 / v
        for own, v in zip((detector.sigma0, detector.sigma0_p), variance, strict=False)
    ]
    maps = dict(zip(("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"), sky, strict=True))
    weights = table("RING", "", N_OBS=hits[0], QQ=hits[1], QU=0 * hits[1], UU=hits[1])
    hdus = [fits.PrimaryHDU(), table("RING", "mK,thermodynamic", **maps, N_OBS=hits[0]), weights]
    fits.HDUList(hdus).writeto(folder / f"wmap_band_iqumap_r9_9yr_{detector.name}_v5.fits")


def as_a_map_maker(folder, detector, sky, variance):
    write(folder / f"lb_{detector.name}GHz_map.fits", sky, detector.unit)
    ii, qq, uu = 1 / variance
    write(folder / f"lb_{detector.name}GHz_invcov.fits", [ii, 0 * ii, 0 * ii, qq, 0 * ii, uu])


def with_hits(folder, detector, sky, variance):
    write(folder / f"sat_f{detector.name}_map.fits", np.nan_to_num(sky, nan=hp.UNSEEN), detector.unit)
    write(folder / f"sat_f{detector.name}_hits.fits", np.nan_to_num(7 / variance[0]), column_names=["HITS"])


def a_file_each(folder, detector, sky, variance):
    for letter, own, its in zip("IQU", sky, variance, strict=False):
        write(folder / f"sky_{detector.name}_{letter}.fits", own, detector.unit)
        write(folder / f"variance_{detector.name}_{letter}.fits", its, f"({detector.unit})^2")


def drafted(command, folder, *options):
    assert command("init", *sorted(folder.iterdir()), *options, "--out", folder.parent / "run.toml")[0] == 0
    return tomllib.loads((folder.parent / "run.toml").read_text())


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "archive").mkdir()
    return tmp_path / "archive"


WRITERS = {"planck2018": as_planck, "wmap9": as_wmap, "litebird": as_a_map_maker, "so_sat": with_hits}


@pytest.mark.parametrize("stokes", ["IQU", "QU"])
@pytest.mark.parametrize("instrument", INSTRUMENTS)
def test_every_preset_gives_the_simulators_own_errors(folder, command, instrument, stokes):
    run = daskmem.simulate(
        folder.parent / "sky", nside=NSIDE, instrument=instrument, sky="realistic", stokes="IQU"
    )
    for detector, channel in zip(INSTRUMENTS[instrument], run.channels, strict=True):
        if detector.depth_p or stokes == "IQU":
            WRITERS.get(instrument, a_file_each)(folder, detector, read(channel.map), read(channel.variance))
    drafted(command, folder, "--instrument", instrument, "--stokes", stokes)
    run = run.replace(channels=sorted(run.channels, key=lambda channel: channel.frequency_ghz))
    found, expected = (
        daskmem.separate(own.replace(lmax=run.lmax, stokes=stokes))
        for own in (daskmem.read_run(folder.parent / "run.toml"), run)
    )
    assert found.channels == expected.channels
    np.testing.assert_allclose(found.error_map("cmb"), expected.error_map("cmb"), rtol=2e-3)


def test_a_depth_beside_a_patchs_hits_draws_a_warning(tmp_path):
    run = daskmem.simulate(tmp_path, nside=32, instrument="so_sat", stokes="QU")
    hits = np.nan_to_num(1 / read(run.channels[2].variance)[0])
    channels = [c.replace(variance=None, hits=hits, depth_p="3.5 uK_CMB arcmin") for c in run.channels[1:4]]
    assert "which the noisiest rule" in " ".join(daskmem.check(run.replace(channels=channels, components=[])))


def noise_files(folder, *names):
    for name in names:
        has_own = "SkyMap" in name
        columns, units = (["I_STOKES", "II_COV"], ["Kcmb", "Kcmb^2"]) if has_own else (None, None)
        write(folder / f"{name}.fits", np.ones((1 + has_own, PIXELS)), units, column_names=columns)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("names", "splits", "variance"),
    [
        (
            ["SkyMap_143_full", "SkyMap_143_full-evenring", "SkyMap_143_full-oddring"],
            2,
            "SkyMap_143_full.fits",
        ),
        ([f"SkyMap_143_{kind}-{n}" for kind in ("halfmission", "ringhalf") for n in (1, 2)], 2, None),
        ([f"act_f143_set{n}_{kind}" for kind in ("map", "ivar") for n in range(4)], 4, None),
        (["SkyMap_143_full", "SkyMap_143_year-1"], 0, "?"),
        (["sim1_143_map", "sim2_143_var"], 0, "?"),
        (["obs_143_year1_map", "obs_143_var"], 0, "?"),
    ],
)
def test_a_variance_is_only_ever_the_maps_own(folder, command, names, splits, variance):
    noise_files(folder, *names)
    (channel,) = drafted(command, folder, "--instrument", "planck2018")["channel"]
    found = channel.get("variance", channel.get("inverse_variance"))
    found = found["file"].removeprefix("archive/") if isinstance(found, dict) else found
    assert (len(channel.get("splits", ())), found) == (splits, variance)


@pytest.mark.quick
@pytest.mark.parametrize("word", ["inv_cov", "invcov", "icov", "ninv", "inverse_variance"])
def test_an_inverse_covariance_is_known_by_its_name(folder, command, word):
    write(folder / "obs_93GHz_map.fits", np.ones((3, PIXELS)), "uK_CMB")
    write(folder / f"obs_93GHz_{word}.fits", np.ones((6, PIXELS)))
    (channel,) = drafted(command, folder, "--stokes", "IQU")["channel"]
    assert word in str(channel["inverse_variance"]) and "depth_p" not in channel


def test_wmaps_beam_is_the_mean_of_its_assemblies(folder, command):
    beams = [hp.gauss_beam(np.radians(degrees), 40) for degrees in (4, 5)]
    for number, beam in enumerate(beams, 1):
        np.savetxt(folder / f"wmap_ampl_bl_V{number}_9yr_v5p1.txt", np.c_[np.arange(41), beam, 0 * beam])
    for band in "VW":
        write(folder / f"wmap_band_imap_r9_9yr_{band}_v5.fits", np.sin(np.arange(PIXELS)), "mK,thermodynamic")
    drafted(command, folder, "--instrument", "wmap9")
    result = daskmem.separate(
        daskmem.read_run(folder.parent / "run.toml").replace(pixel_window=False, components=[{"kind": "cmb"}])
    )
    np.testing.assert_allclose(
        1e3 * result._parts[0].read("model", "response")[:, 0, 0], np.mean(beams, 0)[:33]
    )


def test_the_polarised_detectors_bandpass_and_the_masks_of_each_spin(data, folder, command):
    with fits.open(data / "bandpasses/HFI_RIMO_R3.00.fits") as rimo:
        psb = rimo["BANDPASS_F353"].copy()
        psb.name = "BANDPASS_PSB353"
        fits.HDUList([fits.PrimaryHDU(), rimo["BANDPASS_F353"], psb]).writeto(folder / "HFI_RIMO_R3.00.fits")
    write(folder / "HFI_SkyMap_353-psb_2048_R3.01_full.fits", np.ones((3, PIXELS)), "Kcmb")
    noise_files(folder, *(f"COM_Mask_CMB-common-Mask-{word}_2048_R3.00" for word in ("Int", "Pol")))
    run = drafted(command, folder, "--instrument", "planck2018", "--stokes", "IQU")
    assert run["channel"][0]["bandpass"]["extension"] == "BANDPASS_PSB353"
    assert "Mask-Int" in run["mask"] and "Mask-Pol" in run["mask_p"]


@pytest.mark.quick
def test_files_as_acts(folder, command):
    names = (
        f"act_dr6.02_std_AA_night_pa5_f{f}_4way_set{n}_map_healpix" for f in ("090", 150) for n in range(4)
    )
    noise_files(folder, *names, "act_dr6.02_std_AA_night_pa5_f090_rcond")
    assert [(c["frequency_ghz"], len(c["splits"])) for c in drafted(command, folder)["channel"]] == [
        (90, 4),
        (150, 4),
    ]
