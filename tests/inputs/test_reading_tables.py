import codecs
import shutil
import tomllib

import healpy as hp
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table
from toy import ROOT, assert_same, mixing, said, save, write

import daskmem
from daskmem.base.errors import Findings
from daskmem.io.tables.instrument_files import read_bandpass, read_beam
from daskmem.io.tables.spectrum_files import read_spectrum
from daskmem.io.tables.text_tables import read_table
from daskmem.run.resolve.beams import beam_of
from daskmem.run.resolve.components import fields_of
from daskmem.run.resolve.priors import given_spectrum
from daskmem.sky.bands import Band
from daskmem.sky.beams import gaussian_beam, half_power_fwhm, pixel_window
from daskmem.sky.laws import CMB, ThermalSZ
from daskmem.sky.units import parse_unit, recognise_unit

pytestmark = pytest.mark.quick

PLAIN = "# l b_l\n0 1.0\n1 0.95\n2 2.5e-03\n"


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + PLAIN.encode(),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-le"),
        codecs.BOM_UTF16_BE + PLAIN.encode("utf-16-be"),
        PLAIN.replace("\n", "\r\n").encode(),
        PLAIN.replace("\n", "\r").encode(),
        b"100 GHz beam, \xe9t\xe9 2018\n\nl\tb_l\n0\t1.0\t\n\n1\t0.95\n2\t2.5D-03 # last\n\n",
        b'"l","b_l"\n"0","1.0"\n1, 0.95\n2,2.5E-03\n,\n',
        b"l;b_l\n0;1,0\n1;0,95\n2;0,0025\n",
        b"L B_L\n 0 0.1d+01\n 1 .95\n 2 0.25-002\n",
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    (tmp_path / "table.txt").write_bytes(content)
    table = read_table(tmp_path / "table.txt")
    assert np.transpose(table.columns).tolist() == [[0, 1], [1, 0.95], [2, 0.0025]]
    assert [name.lower() for name in table.names] == ["l", "b_l"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 1\n1 O.9\n", "line 2: 'O.9'"),
        ("0 1\n1\n", "line 2: 1 columns"),
        ("l b\n", "no rows"),
        ("l b\nn/a 1\n1 2\n2 3\n", "line 2: 'n/a'"),
        ("2 1,057.5\n1 2\n", "line 1"),
        ("2\t1,057\n3\t962\n", "line 1: the comma"),
        ("1\t2\n2\t1,057.5\n", "'1,057.5' is not"),
        ("1,,3\n", "'' is not"),
        ("l,b\n#N/A,1\n1,0.9\n2,0.8\n", "line 2: '#N/A' is a spreadsheet's error"),
        ("#DIV/0!\n0.9\n0.8\n", "line 1: '#DIV/0!' is a spreadsheet's error"),
        ("0;1\n1;#WERT!\n2;0,8\n", "line 2: '#WERT!' is a spreadsheet's error"),
        ("0\t1\n#REF!\t#REF!\n", "line 2: '#REF!'"),
        ("x,1\n\n# note\n1,2\n2,3\n", "line 1: 'x'"),
    ],
)
def test_a_bad_row_is_named(tmp_path, text, message):
    (tmp_path / "table.txt").write_text(text)
    with pytest.raises(daskmem.InputError, match=message):
        table = read_table(tmp_path / "table.txt")
        [table.numbers(index) for index in range(len(table.columns))]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_run_files_as_people_save_them(toy, tmp_path, encoding):
    path = toy.files(tmp_path / "my données [1]")
    expected = daskmem.read_run(path)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert daskmem.read_run(path) == expected and daskmem.check(path) == ()


def test_a_column_of_words_is_passed_over(tmp_path):
    (tmp_path / "table.txt").write_text("100 GHz bandpass\n90,0.5,good\n95,1,bad\n")
    assert np.transpose(read_bandpass(tmp_path / "table.txt", 0, None, None)[:2]).tolist() == [
        [90, 0.5],
        [95, 1],
    ]


def test_public_beams(data):
    for path in data.glob("beams/*.txt"):
        ell, expected = np.loadtxt(path, usecols=(0, 1)).T
        np.testing.assert_array_equal(read_beam(path, 0, None, None).values[ell.astype(int)], expected)
    for path in data.glob("beams/*.fits"):
        np.testing.assert_array_equal(read_beam(path, 0, None, None).values, fits.getdata(path, 1).field(0))
    rimo = data / "bandpasses/LFI_RIMO_R3.31.fits"
    for ghz, name, fwhm in ((28.4, "030", 32.29), (44.1, "044", 27.94), (70.4, "070", 13.08)):
        beam = read_beam(rimo, ghz, None, None).values
        np.testing.assert_array_equal(beam, fits.getdata(rimo, f"BEAMWF_{name}X{name}")["BL"])
        assert half_power_fwhm(beam) == pytest.approx(fwhm, rel=0.015)


def test_public_bandpasses(data):
    for path in data.glob("bandpasses/*.txt"):
        np.testing.assert_array_equal(read_bandpass(path, 0, None, None)[:2], np.loadtxt(path).T)
    rimo = data / "bandpasses/LFI_RIMO_R3.31.fits"
    expected = fits.getdata(rimo, "BANDPASS_044")
    np.testing.assert_array_equal(
        read_bandpass(rimo, 44.1, None, None)[:2], [expected.field(0), expected.field(1)]
    )


@pytest.mark.parametrize(
    ("ghz", "flux", "sz"),
    [
        (100, 244.1, -4.031),
        (143, 371.74, -2.785),
        (217, 483.69, 0.187),
        (353, 287.45, 6.205),
        (545, 58.04, 14.455),
        (857, 2.27, 26.335),
    ],
)
def test_hfi_bands_give_plancks_conversions(data, ghz, flux, sz):
    band = Band.tabulated(ghz, *read_bandpass(data / "bandpasses/HFI_RIMO_R3.00.fits", ghz, None, None)[:2])
    kelvin = parse_unit("K_CMB")
    assert band.conversion(kelvin, parse_unit("MJy/sr")) == pytest.approx(
        flux, rel=0.01 if ghz == 857 else 0.004
    )
    assert band.reading(ThermalSZ().intensity(band.ghz), kelvin) == pytest.approx(sz, rel=0.005, abs=0.02)
    assert band.reading(1e6 * CMB().intensity(band.ghz), kelvin) == pytest.approx(1, rel=1e-13)


def prior_from(spectrum, lmax=2000):
    component = daskmem.Component(kind="cmb", spectrum=spectrum)
    return given_spectrum(component.spectrum, fields_of(component)[0], lmax, Findings())


def test_public_spectra_become_c_l_in_microkelvin(data):
    ell = np.arange(2, 2001)
    for pattern, factor in (("COM_*", 1), ("camb_*", 1), ("explanatory*", 2.7255e6**2)):
        (path,) = data.glob(f"spectra/{pattern}")
        d_l = np.loadtxt(path, skiprows=1, usecols=1)[:1999]
        np.testing.assert_allclose(
            prior_from(path), np.r_[0, 0, factor * d_l * 2 * np.pi / ell / (ell + 1)], rtol=1e-13
        )
    path = data / "spectra/Cls_Planck2018_lensed_scalar.fits"
    with pytest.warns(daskmem.Notice, match="states no unit"):
        np.testing.assert_allclose(prior_from(path), hp.read_cl(path)[0, :2001], rtol=1e-13)


def test_the_form_of_a_spectrum_is_read_or_asked_for(tmp_path):
    path, ell = tmp_path / "cl.txt", np.arange(11)
    np.savetxt(path, np.c_[ell, np.full(11, 1e-9)])
    with pytest.raises(daskmem.InputError, match="C_l or D_l"):
        prior_from(path, 10)
    assert prior_from({"file": path, "form": "D_l", "unit": "K_CMB^2"}, 10)[3] == pytest.approx(
        2000 * np.pi / 12
    )
    np.savetxt(path, np.c_[ell, np.full(11, 1e-4)], header="ell C_ell [mK^2]")
    assert prior_from(path, 10)[3] == pytest.approx(100, rel=1e-13)
    with pytest.raises(daskmem.InputError, match="says that it holds C_l"):
        prior_from({"file": path, "form": "D_l"}, 10)


@pytest.mark.parametrize(
    ("header", "form", "unit"),
    [
        (r"$\ell$ $C_\ell$ [$\mu K^2$]", "C_l", "uK"),
        (r"l $D_{\ell}$ [$\mu$K$^2$]", "D_l", "uK"),
        ("l(l+1) C_l / 2 pi in micro K^2, not dimensionless", "D_l", "uK"),
        ("l C_l [(MJy/sr)^2]", "C_l", "MJy/sr"),
        ("raw C_l, not D_l, in nK_CMB^2\nl TT", "", "nK_CMB"),
        ("C_l without the l(l+1) factor, in K^2", "", "K"),
    ],
)
def test_what_a_spectrums_header_says(tmp_path, header, form, unit):
    np.savetxt(tmp_path / "cl.txt", [[2, 1.0], [3, 1.0]], header=header)
    found = read_spectrum(tmp_path / "cl.txt", None)
    assert (found.form, str(recognise_unit(found.unit))) == (form, f"({unit})^2")


def test_beam_bandpass_and_spectrum_files_reach_the_result(toy, tmp_path):
    ghz, tables = np.linspace(300, 400, 41), toy.tables(tmp_path)
    flux = CMB().intensity(ghz)
    averaged = np.trapezoid(flux[:, None] * [mixing(nu) for nu in ghz], axis=0) / np.trapezoid(flux)
    np.savetxt(tmp_path / "band.txt", np.c_[ghz, np.ones(41)])
    np.savetxt(tmp_path / "beam.txt", np.c_[np.arange(33), toy.beams[3]])
    del tables["channel"][3]["fwhm_arcmin"]
    tables["channel"][3] |= {"beam": "beam.txt", "bandpass": "band.txt"}
    for component, spectrum in zip(tables["component"], toy.spectra, strict=True):
        component["spectrum"] = f"{component['kind']}.txt"
        np.savetxt(tmp_path / component["spectrum"], np.c_[np.arange(33), spectrum], header="l C_l")
    result = daskmem.separate(save(tmp_path, tables))
    np.testing.assert_allclose(
        result._parts[0].read("model", "response")[:, 3], np.outer(toy.beams[3], averaged), rtol=1e-13
    )
    assert_same(
        result,
        daskmem.separate(
            toy.run_with(3, bandpass=np.c_[ghz, np.ones(41)]).replace(
                components=toy.run(True).components, output={"fwhm_arcmin": result.fwhm_arcmin}
            )
        ),
    )


def test_the_planck_run_file_works_on_small_files_of_the_archives_layout(data, tmp_path):
    """A CMB and noise only, at nside 16 and 32 in place of 1024 and 2048."""
    shutil.copy(ROOT / "pipelines/planck2018.toml", tmp_path)
    for rimo in data.glob("bandpasses/*RIMO*"):
        shutil.copy(rimo, tmp_path)
    rng, lmax = np.random.default_rng(0), 40
    alm = hp.almxfl(
        rng.normal(size=hp.Alm.getsize(lmax)) + 0j,
        5e-5 / (np.arange(lmax + 1) + 1) * (np.arange(lmax + 1) > 1),
    )
    per_kelvin = {"545": 58.04, "857": 2.27}
    for channel in tomllib.loads((tmp_path / "planck2018.toml").read_text())["channel"]:
        nside, factor = 16 if channel["frequency_ghz"] < 90 else 32, per_kelvin.get(channel["name"], 1)
        if not (tmp_path / channel["beam"]).exists():
            shutil.copy(data / "beams/Bl_T_R3.01_fullsky_143x143.fits", tmp_path / channel["beam"])
        beam = read_beam(tmp_path / channel["beam"], channel["frequency_ghz"], None, None).values[: lmax + 1]
        sky = hp.alm2map(hp.almxfl(alm, beam * pixel_window(nside, lmax)), nside) + 2e-6 * rng.normal(
            size=12 * nside**2
        )
        columns = [
            hp.reorder(factor * sky, r2n=True),
            np.full(len(sky), 50),
            np.full(len(sky), (2e-6 * factor) ** 2),
        ]
        units = ["MJy/sr", "", "(Mjy/sr)^2"] if factor != 1 else ["Kcmb", "", "Kcmb^2"]
        names = ["I_Stokes", "Hits", "II_cov"] if nside == 16 else ["I_STOKES", "HITS", "II_COV"]
        write(
            tmp_path / channel["map"]["file"],
            columns,
            units,
            nest=True,
            fits_IDL=False,
            column_names=names,
            dtype=["f4", "i4", "f4"],
        )
    run = daskmem.read_run(tmp_path / "planck2018.toml").replace(lmax=lmax)
    result = daskmem.separate(run.replace(components=[c.replace(local=False) for c in run.components]))
    truth = 1e6 * hp.alm2map(hp.almxfl(alm, gaussian_beam(5, lmax) * pixel_window(32, lmax)), 32)
    assert np.std(result.map("cmb") - truth) < 0.014 * truth.std()
    # As it stands the CMB is local, and so few modes cost it about sqrt(8 differences / modes).
    assert np.std(daskmem.separate(run).map("cmb") - truth) < 2 * np.sqrt(8) / (lmax + 1) * truth.std()


ELL = np.arange(40)
BEAM = hp.gauss_beam(np.radians(3), 39)


def rows(*columns, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


FRAME = pd.DataFrame({"ell": ELL[2:], "Dl [uK^2]": np.full(38, 3.0)})
SPECTRA = {
    "pandas": FRAME.to_csv(),
    "pandas with tabs": FRAME.to_csv(sep="\t"),
    "pandas twice": FRAME.reset_index(names="Unnamed: 0").to_csv(),
    "pandas printed": FRAME.to_string(),
    "pandas, l as the index": FRAME.set_index("ell").rename_axis(None).to_csv(),
    "R": '"ell" "Dl_uK2"\n' + rows(ELL[1:39], ELL[2:], [3] * 38, delimiter=" "),
    "falling, and swapped": FRAME.iloc[::-1, ::-1].to_csv(index=False),
    "after its error": "multipole l,error (uK^2),D_l (uK^2)\n" + rows(ELL[2:], ["#N/A"] * 38, [3] * 38),
    "units of its own": "l;DlEE [K^2];DlTT [mK^2]\n" + rows(ELL[2:], [1] * 38, [3e-6] * 38, delimiter=";"),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_spectra_go_by_their_header(tmp_path, name):
    (tmp_path / "cl.csv").write_text(SPECTRA[name])
    np.testing.assert_allclose(
        (prior_from(tmp_path / "cl.csv", 39) * ELL * (ELL + 1))[2:], 6 * np.pi, rtol=1e-13
    )


def test_an_index_without_names_is_not_taken_for_l(tmp_path):
    for header in (True, False):
        pd.DataFrame(FRAME.to_numpy()).to_csv(tmp_path / "cl.csv", header=header)
        found = read_spectrum(tmp_path / "cl.csv", None)
        assert found.ell.tolist() == ELL[2:].tolist() and set(found.values) == {3}
    (tmp_path / "cl.csv").write_text("l,EE\n" + rows(ELL, ELL))
    with pytest.raises(daskmem.InputError, match="set `column` to one of: 1 EE"):
        read_spectrum(tmp_path / "cl.csv", None)


GHZ, TAU = np.array([90.0, 100, 110]), np.array([0.1, 1, 0.01])
BANDS = {
    "Hz": "# frequency_Hz value\n" + rows(GHZ * 1e9, TAU, delimiter=" "),
    "MHz, swapped": "Transmission,Freq (MHz)\n" + rows(TAU, GHZ * 1e3),
    "a line of units": "nu,weight\nMHz,-\n" + rows(GHZ * 1e3, TAU),
    "in words": "# Column 1 is the frequency in THz\n" + rows(GHZ / 1e3, TAU),
    "dB": "response [dB]\tf [GHz]\n" + rows([-10, 0, -20], GHZ, delimiter="\t"),
    "wavelength": "wavelength [mm],t\n" + rows(299.792458 / GHZ, TAU),
    "pandas": pd.DataFrame({"GHz": GHZ, "err": 0.5, "t": TAU}).to_csv(),
    "after its error": "frequency,transmission_error,transmission\n" + rows(GHZ, [0.5] * 3, TAU),
    "saved twice": ",Unnamed: 0,det,Frequency (in GHz),T\n" + rows(*[range(3)] * 3, GHZ, TAU),
    "a power of ten": "nu [10^9 Hz],T\n" + rows(GHZ, TAU),
    "numbered columns": pd.DataFrame(np.transpose([GHZ, TAU])).to_csv(index=False),
    "a title of two words": "# Bandpass frequency\n" + rows(GHZ, TAU),
    "another frequency": "# Sampling frequency in Hz: 180\n" + rows(GHZ, TAU),
    "a title that is no unit": "# frequency step 100 MHz, as measured\n" + rows(GHZ, TAU),
}


@pytest.mark.parametrize("name", [*BANDS, "ecsv"])
def test_bandpasses_go_by_their_header(tmp_path, name):
    if name in BANDS:
        (tmp_path / "band").write_text(BANDS[name])
    else:
        Table([TAU, GHZ * 1e3], names=["t", "x"], units=[None, "MHz"]).write(
            tmp_path / "band", format="ascii.ecsv"
        )
    np.testing.assert_allclose(read_bandpass(tmp_path / "band", 100, None, None)[:2], [GHZ, TAU], rtol=1e-13)


def test_a_laws_table_in_other_units(toy, tmp_path):
    def run(header):
        np.savetxt(tmp_path / "law.txt", [(f * 1e9, f**-2.0) for f in (10, 100, 400)], header=header)
        law = {"kind": "table", "file": tmp_path / "law.txt", "unit": "K_RJ"}
        return toy.run(components=[*toy.run().components, law])

    assert said(run("frequency_Hz value")) == ""
    assert "if those are not GHz, head the column" in said(run(""))
    assert "says 'MJy/sr', but the run says" in said(run("nu[Hz] flux[MJy/sr]"))


def write_window(path, scale=1.0):
    """As Planck's Wl files."""
    hdus, kinds = [fits.PrimaryHDU()], ("TT", "EE", "BB", "TE")
    for name in kinds:
        columns = [
            fits.Column(f"{name}_2_{to}", "40D", array=[scale * BEAM**2 * (to == name)]) for to in kinds
        ]
        hdus.append(fits.BinTableHDU.from_columns(columns, name=name))
    fits.HDUList(hdus).writeto(path)


def write_rimo(path):
    """As HFI's R1.10."""
    columns = [fits.Column("NOMINAL", "42D", array=[[*BEAM, np.nan, np.nan]])]
    columns.append(fits.Column("EIGEN_1", "9E", array=[[np.nan] * 9]))
    hdus = [fits.BinTableHDU.from_columns(columns, name=f"BEAMWF_{f}X{f}") for f in ("070", "100", "070")]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)


def text(header, *columns):
    return lambda path: np.savetxt(path, np.transpose(columns), header=header)


BEAMS = {  # how it is written, further keys, and what is said
    "Planck's Wl": (write_window, {}, "holds b_l squared"),
    "confirmed": (write_window, {"squared": True, "extension": "TT"}, ""),
    "squared text": (text("l B_l^2", ELL, BEAM**2), {}, "holds b_l squared"),
    "a window": (text("l W_l", ELL, BEAM), {}, "may mean b_l squared"),
    "a squared window": (text("l W_l", ELL, BEAM**2), {"squared": True}, ""),
    "RIMO": (write_rimo, {}, ""),
    "image": (lambda path: fits.writeto(path, np.array([BEAM, 0.9 * BEAM, BEAM, BEAM])), {}, ""),
    "upright image": (lambda path: fits.writeto(path, np.array([ELL, BEAM]).T), {}, ""),
    "one row": (lambda path: fits.writeto(path, BEAM), {}, ""),
    "squared, in words": (text("l,beam (squared)", ELL, BEAM**2), {}, "holds b_l squared"),
    "for each channel": (text("ell bl_030 bl_070", ELL, BEAM**3, BEAM), {}, ""),
    "polarised first": (text("l B_E B_T", ELL, BEAM**3, BEAM), {}, ""),
    "a title": (text("Beam window", ELL, BEAM), {}, ""),
    "numbered columns": (lambda path: pd.DataFrame(np.c_[ELL, BEAM]).to_csv(path, index=False), {}, ""),
    "a Series": (lambda path: pd.Series(BEAM).to_csv(path, index=False), {}, ""),
    "swapped": (text("b_l ell", BEAM, ELL), {}, ""),
    "T, E and B": (text("", BEAM, 0.9 * BEAM, 0.9 * BEAM), {}, ""),
    "in steradians": (text("", ELL, 3e-5 * BEAM), {"normalise": True}, ""),
    "fractional l": (text("l b", x := np.linspace(0, 39, 391), np.interp(x, ELL, BEAM)), {}, ""),
}


@pytest.mark.parametrize("name", BEAMS)
def test_beams_in_any_form(toy, tmp_path, name):
    write_beam, keys, message = BEAMS[name]
    write_beam(tmp_path / "beam")
    channel = toy.channel(1, fwhm_arcmin=None, beam={"file": tmp_path / "beam", **keys})
    np.testing.assert_allclose(beam_of(channel, 32, findings := Findings()), BEAM, rtol=1e-13)
    assert len(findings.notices) == bool(message) and message in "".join(findings.notices)


def test_beams_that_are_in_doubt(toy, tmp_path):
    wide = hp.gauss_beam(np.radians(12), 39)
    cases = [
        (text("", ELL, 1.05 * BEAM), "starts at 1.05"),
        (text("", ELL, 0.99 * BEAM), "starts at 0.99"),
        (text("", ELL, 100 * BEAM), "refused: channel '70': beam"),
        (text("", np.linspace(0, 39, 50), np.ones(50)), "whole numbers"),
        (text("l first second", ELL, BEAM, BEAM), "set `column` to one of: 1 first, 2 second"),
        (text("l", ELL), "refused: channel '70': beam"),
        (text("", ELL, ELL), "holds l, and no b_l"),
        (text("", ELL[2:], wide[2:]), ""),
        (text("", ELL, wide * (ELL > 1)), ""),
    ]
    for write_beam, message in cases:
        write_beam(tmp_path / "beam")
        found = said(toy.run_with(1, fwhm_arcmin=None, beam=tmp_path / "beam"))
        assert message in found and bool(message) == bool(found)
    fits.writeto(path := tmp_path / "beam.fits", BEAM, checksum=True)
    fits.setval(path, "OBJECT", value="edited")
    path.write_bytes(path.read_bytes().replace(b"edited", b"forged"))
    assert "fails its CHECKSUM" in said(toy.run_with(1, fwhm_arcmin=None, beam=path))


def test_no_public_beam_draws_a_doubt(toy, data):
    rimo = data / "bandpasses/LFI_RIMO_R3.31.fits"
    for path, ghz in [*((path, 100) for path in data.glob("beams/*")), (rimo, 30), (rimo, 44), (rimo, 70)]:
        beam_of(toy.channel(0, frequency_ghz=ghz, fwhm_arcmin=None, beam=path), 32, findings := Findings())
        assert findings.notices == []
