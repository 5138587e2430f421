import gzip
import re

import dask.array as da
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from toy import Toy, assert_same, healpix_table, latitude, said, save, write

import daskmem
from daskmem.api import checking
from daskmem.engine.plan import Plan
from daskmem.io.maps.healpix_header import read_header
from daskmem.io.maps.healpix_reader import read_pixels
from daskmem.stages.regrid import resample_seen


def read(path, column=None, pieces=3):
    header = read_header(path, column)
    edges = np.linspace(0, 12 * header.nside**2, pieces + 1).astype(int)
    return np.concatenate([read_pixels(header, (edges[i], edges[i + 1])) for i in range(pieces)])


def test_every_public_map_reads_as_healpy_reads_it(data):
    paths = [*data.glob("healpix_forms/*"), *data.glob("real_sky/*.fits")]
    assert len(paths) >= 19
    for path in paths:
        if fits.getheader(path, 1).get("INDXSCHM") == "EXPLICIT":
            index, values = (fits.getdata(path, 1).field(i) for i in (0, 1))
            expected = np.full((1, 12 * 32**2), hp.UNSEEN)
            expected[0, hp.nest2ring(32, index)] = values
        else:
            expected = np.atleast_2d(hp.read_map(path, field=None)).astype(float)
        for column, values in enumerate(expected):
            np.testing.assert_array_equal(
                read(path, column), np.where(hp.mask_bad(values), np.nan, values), path.name
            )


@given(
    st.sampled_from([1, 4, 16, 64]),
    st.sampled_from(["u1", "i2", "i4", "i8", "f4", "f8"]),
    st.booleans(),
    st.booleans(),
    st.sampled_from(["map.fits", "map.fits.gz"]),
    st.integers(1, 7),
)
@pytest.mark.quick
def test_any_layout_reads_back(tmp_path_factory, nside, dtype, nested, wide_rows, name, pieces):
    values = np.random.default_rng(nside).uniform(0, 200, (2, 12 * nside**2)).astype(dtype)
    stored = [hp.reorder(row, r2n=True) if nested else row for row in values]
    path = write(
        tmp_path_factory.mktemp("map") / name,
        stored,
        dtype=np.dtype(dtype).type,
        nest=nested,
        fits_IDL=wide_rows,
        column_names=["A", "Ii_Cov"],
    )
    np.testing.assert_array_equal([read(path, 0, pieces), read(path, "II_COV", pieces)], values)


@pytest.mark.parametrize("rows", [1, 2])
def test_very_long_rows(tmp_path, rows):
    values = np.arange(12288.0)
    columns = [
        fits.Column(name, f"{12288 // rows}D", array=k * values.reshape(rows, -1))
        for k, name in enumerate("AB")
    ]
    path = healpix_table(tmp_path / "map.fits", columns, 32, ORDERING="NESTED")
    np.testing.assert_array_equal(read(path, "B", 5), hp.reorder(values, n2r=True))


def test_scaled_unsigned_null_and_logical_columns(tmp_path):
    counts = np.arange(48, dtype=np.uint16) + 40000
    columns = [
        fits.Column("NAME", "3A", array=["abc"] * 48),
        fits.Column("UNSIGNED", "I", bzero=32768, array=counts),
        fits.Column("NULLED", "J", null=5, array=np.arange(48)),
        fits.Column("FLAG", "L", array=counts % 2 == 0),
        fits.Column("BAD", "E", array=np.r_[-999.9, np.inf, hp.UNSEEN, np.ones(45)]),
    ]
    path = healpix_table(tmp_path / "map.fits", columns, "2", BAD_DATA=-999.9)
    np.testing.assert_array_equal(read(path, "unsigned"), counts)
    assert np.flatnonzero(np.isnan(read(path, "nulled"))).tolist() == [5]
    np.testing.assert_array_equal(read(path, "flag"), counts % 2 == 0)
    assert np.flatnonzero(np.isnan(read(path, "bad"))).tolist() == [0, 1, 2]


@given(st.sampled_from([1, 2, 8, 32]), st.sampled_from([1, 4, 16]), st.data())
def test_masks_change_nside_as_healpy_changes_it(nside_in, nside, data):
    mask = np.random.default_rng(nside).random(12 * nside_in**2) > 0.3 * min(1, nside / nside_in) ** 2
    start = data.draw(st.integers(0, 12 * nside**2 - 1))
    stop = data.draw(st.integers(start + 1, 12 * nside**2))
    found = resample_seen(lambda span: mask[slice(*span)], nside_in, nside, (start, stop))
    np.testing.assert_array_equal(found, hp.ud_grade(mask * 1.0, nside)[start:stop] == 1)


def nested_gzip(folder, sky, variance, seen):
    maps = [hp.reorder(m, r2n=True) for m in (np.where(seen, sky, hp.UNSEEN), np.ones_like(sky), variance)]
    write(
        folder / "all.fits",
        maps,
        ["uKcmb", "", "uKcmb^2"],
        nest=True,
        column_names=["I_Stokes", "Hits", "II_cov"],
    )
    (folder / "all.gz").write_bytes(gzip.compress((folder / "all.fits").read_bytes()))
    return {"map": {"file": "all.gz", "column": "I_STOKES"}, "variance": {"file": "all.gz", "column": 2}}


def partial_sky(folder, sky, variance, seen):
    write(folder / "part.fits", np.where(seen, sky, hp.UNSEEN), "uK_CMB", partial=True)
    return {"map": "part.fits"}


def single_precision_kelvin(folder, sky, variance, seen):
    write(folder / "k.fits", np.where(seen, sky * 1e-6, hp.UNSEEN), "K_CMB", dtype=np.float32, fits_IDL=False)
    return {"map": "k.fits"}


def nan_and_infinity(folder, sky, variance, seen):
    holes = np.resize([np.nan, np.inf, -np.inf], len(sky))
    write(folder / "año 1.fits", np.where(seen, sky / 1000, holes), "mK")
    return {"map": "año 1.fits", "unit": "mK_CMB"}


def inverse_variance(folder, sky, variance, seen):
    write(folder / "weight.fits", seen * 1e6 / variance, "(mK_CMB)^(-2)")
    return {"variance": "weight.fits"}


def hits(folder, sky, variance, seen):
    write(folder / "hits.fits", seen / variance, "counts")
    depth = np.sqrt(variance[seen].mean()) * hp.nside2resol(16, arcmin=True)
    return {"variance": None, "hits": "hits.fits", "depth": f"{depth:.12f} uK_CMB arcmin"}


def finer_byte_mask(folder, sky, variance, seen):
    write(folder / "mask.fits", hp.ud_grade(seen * 1.0, 64, order_out="NESTED"), dtype=np.uint8, nest=True)
    return {"mask": "mask.fits"}


@pytest.mark.parametrize(
    "form",
    [
        nested_gzip,
        partial_sky,
        single_precision_kelvin,
        nan_and_infinity,
        inverse_variance,
        hits,
        finer_byte_mask,
    ],
)
def test_one_sky_in_any_form_separates_the_same(toy, tmp_path, form):
    seen, tables = latitude(toy.nside) > 12, toy.tables(tmp_path)
    changed = tables["channel"][1] | form(tmp_path, toy.maps[1], toy.variance[1], seen)
    tables["channel"][1] = {key: value for key, value in changed.items() if value is not None}
    result = daskmem.separate(save(tmp_path, tables))
    assert_same(
        result, daskmem.separate(toy.run(mask=seen)), 1e-5 if form is single_precision_kelvin else 1e-9
    )


def test_arrays_may_be_big_endian_or_masked(toy):
    seen = latitude(toy.nside) > 12
    run = toy.run_with(1, map=np.ma.array(toy.maps[1].astype(">f8"), mask=~seen))
    with pytest.warns(daskmem.Notice, match="fractional"):
        assert_same(daskmem.separate(run), daskmem.separate(toy.run(mask=0.3 * seen)))


@pytest.mark.parametrize(
    ("form", "zero", "scale"),
    [
        ("B", -128, 1),
        ("I", 2**15, 1),
        ("J", 2**31, 1),
        ("K", 2**63, 1),
        ("K", -7, 3),
        ("J", 0.25, 1e-3),
        ("E", 2.5, 2),
    ],
)
def test_every_integer_type_and_scaling_reads_exactly(tmp_path, form, zero, scale):
    dtype = np.dtype(fits.Column("T", form).dtype)
    limits = np.iinfo(np.int16 if dtype.kind == "f" else dtype)
    raw = [limits.min + i for i in range(24)] + [limits.max - i for i in range(24)]
    column = fits.Column("T", form, array=np.array(raw, dtype))
    path = healpix_table(tmp_path / "map.fits", [column], 2)
    content = path.read_bytes()
    cards = fits.Header({"TZERO1": zero, "TSCAL1": scale}).tostring(padding=False).encode()
    end = content.index(b"END" + b" " * 77, 2880)
    path.write_bytes(content[:end] + cards + content[end + len(cards) :])
    assert read(path).tolist() == [float(value * scale + zero) for value in raw]


def test_pixel_numbers_are_followed_whatever_the_header_says(tmp_path):
    order, values = np.random.default_rng(0).permutation(48), np.arange(48.0)
    index = fits.Column("PIXEL", "K", bzero=2**63, array=order.astype(np.uint64))
    columns = [index, fits.Column("T", "D", array=values[order])]
    for cards in ({}, {"INDXSCHM": "IMPLICIT"}, {"INDXSCHM": "EXPLICIT"}):
        for arranged in (columns, columns[::-1]):
            np.testing.assert_array_equal(
                read(healpix_table(tmp_path / "m.fits", arranged, 2, **cards)), values
            )


def floats(form="D", count=48, **keys):
    return fits.Column("T", form, array=np.ones(count), **keys)


def numbers(values):
    return fits.Column("PIXEL", "J", array=values)


EXPLICIT = {"INDXSCHM": "EXPLICIT"}
LAYOUTS = {
    "4 values in a row but 1 pixel numbers": (
        [numbers(np.arange(0, 48, 4)), floats("4D", (12, 4))],
        EXPLICIT,
    ),
    "more than once": ([numbers([3, 3]), floats(count=2)], EXPLICIT),
    "no column of pixel numbers": ([floats(), fits.Column("B", "D", array=np.ones(48))], EXPLICIT),
    "packed bits": ([fits.Column("T", "8X", array=np.ones((48, 8), bool))], {}),
    "varying length": ([fits.Column("T", "PE()", array=[np.ones(2)] * 24)], {}),
    "complex numbers": ([floats("C")], {}),
    "arrays of the shape": ([floats("4D", (12, 2, 2), dim="(2,2)")], {}),
    "claims NSIDE = 2.5": ([floats()], {"NSIDE": 2.5}),
    "tile-compressed": ([floats()], {"ZTABLE": True}),
    "COORDSYS = G and COORD = C": ([floats()], {"COORDSYS": "G", "COORD": "C"}),
}


@pytest.mark.parametrize("message", LAYOUTS)
def test_layouts_that_are_not_read_are_refused(tmp_path, message):
    columns, cards = LAYOUTS[message]
    with pytest.raises(daskmem.InputError, match=message):
        read(healpix_table(tmp_path / "map.fits", columns, 2, **cards))


def test_headers_that_disagree_on_the_ordering_leave_it_to_the_run(tmp_path):
    path = healpix_table(tmp_path / "map.fits", [floats()], 2)
    fits.setval(path, "ORDERING", value="NESTED")
    with pytest.raises(daskmem.InputError, match="both ORDERING"):
        read_header(path)
    assert read_header(path, ordering="NESTED").nested


@pytest.mark.parametrize("card", [{"LASTPIX": 191}, {"FIRSTPIX": 12}, {"ORDER": 3}])
def test_cards_of_another_map_are_named(tmp_path, card):
    (doubt,) = read_header(healpix_table(tmp_path / "map.fits", [floats()], 2, **card)).doubts
    assert "{} = {}".format(*card.popitem()) in doubt


@pytest.mark.parametrize(("fwhm", "expected"), [("5 arcmin", 5), ("N/A", None), ("7.2", 7.2), (None, None)])
@pytest.mark.parametrize("bad", ["", None, "UNSEEN"])
def test_cards_in_words_or_blank(tmp_path, fwhm, expected, bad):
    header = read_header(healpix_table(tmp_path / "map.fits", [floats()], 2, BEAMFWHM=fwhm, BAD_DATA=bad))
    assert (header.fwhm_arcmin, header.bad_value) == (expected, None)


@pytest.mark.parametrize("name", ["sky.fits", "sky.fits.gz"])
def test_a_wrong_checksum_is_reported(toy, tmp_path, name):
    with fits.open(write(plain := tmp_path / "plain.fits", toy.maps[1], "uK_CMB")) as hdus:
        hdus.writeto(tmp_path / "summed.fits", checksum=True)
    whole = (tmp_path / "summed.fits").read_bytes()
    flipped = whole[:9007] + bytes([whole[9007] ^ 1]) + whole[9008:]
    cases = {"": whole, "fails its DATASUM": flipped, "its header changed": whole.replace(b"'G  ", b"'GAL")}
    for message, content in cases.items():
        (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
        found = said(toy.run_with(1, map=tmp_path / name))
        assert message in found and bool(message) == bool(found)
    assert said(toy.run_with(1, map=plain)) == ""


def test_columns_go_by_their_names(toy, reference, tmp_path):
    names, noise = ["Q_STOKES", "I_STOKES", "HITS", "II_COV", "QQ_COV"], toy.variance[1]
    path = write(
        tmp_path / "all.fits", [-toy.maps[1], toy.maps[1], 9 / noise, noise, 2 * noise], column_names=names
    )
    assert_same(daskmem.separate(toy.run_with(1, map=path, variance=path)), reference)
    with_sigma0 = toy.run_with(1, variance=None, hits=path, sigma0="0.003 mK_CMB")
    assert_same(daskmem.separate(with_sigma0), reference)
    for key, column, message in (
        ("map", 0, "refused: channel '70': map: by its header, column Q_STOKES"),
        ("map", 2, "holds hits, not intensity"),
        ("map", "Q_STOKES", "holds polarisation, not intensity"),
        ("variance", "QQ_COV", "for polarisation, not variance"),
        ("variance", "HITS", "holds hits, not variance"),
    ):
        assert message in said(toy.run_with(1, **{key: {"file": path, "column": column}}))
    bands = write(tmp_path / "wmap.fits", [toy.maps[1]] * 2, column_names=["Q", "V"])
    assert said(toy.run_with(1, map=bands)) == ""


@pytest.mark.parametrize(
    "wrap", [np.asarray, lambda a: da.from_array(a, 5000), lambda a: np.ma.masked_invalid(a)]
)
def test_nested_arrays(monkeypatch, wrap):
    sky, seen = Toy(32, 32), latitude(32) > 10
    expected = daskmem.separate(sky.run(mask=seen))
    monkeypatch.setattr(checking, "plan_for", lambda *_: Plan(2, 4096, 300, True, 24, 11))
    maps, variances = ([wrap(hp.reorder(row, r2n=True)) for row in rows] for rows in (sky.maps, sky.variance))
    channels = [sky.channel(i, map=maps[i], variance=variances[i]) for i in range(3)]
    mask = hp.reorder(hp.ud_grade(seen * 1.0, 128), r2n=True)
    run = sky.run(channels=[*channels, sky.channel(3, ordering="RING")], mask=mask, ordering="NESTED")
    assert_same(result := daskmem.separate(run), expected)
    assert result.notices == ()


def test_a_map_in_the_other_ordering_is_recognised(tmp_path):
    sky = Toy(32, 64)
    nested = hp.reorder(sky.maps[1], r2n=True)
    assert 'smoother as NESTED; if it is so, set ordering = "NESTED"' in said(sky.run_with(1, map=nested))
    path = write(tmp_path / "map.fits", sky.maps[1], "uK_CMB", nest=True)
    assert "smoother as RING; if it is so, correct its ORDERING" in said(sky.run_with(1, map=path))
    z = hp.pix2vec(32, np.arange(12288))[2]
    for stripes in (3000 * z, 300 / (np.abs(z) + 0.1)):  # alike along rings, as a scrambled map is
        assert "smoother" not in said(sky.run_with(1, map=sky.maps[1] + stripes))


def test_variables_in_paths(toy, reference, tmp_path, monkeypatch):
    tables = toy.tables(tmp_path)
    monkeypatch.setenv("MAPS", str(tmp_path))
    monkeypatch.setenv("GHZ", "70")
    (tmp_path / "sky143.fits").rename(tmp_path / "$GHZ.fits")
    for channel, name in zip(
        tables["channel"], ["$MAPS/sky30.fits", "sky${GHZ}.fits", "$GHZ.fits"], strict=False
    ):
        channel["map"] = name
    assert_same(daskmem.separate(save(tmp_path, tables)), reference)
    monkeypatch.delenv("MAPS")
    assert "the variable MAPS is not set" in said(tmp_path / "run.toml")


def test_no_public_map_draws_a_doubt(data):
    """Of those in a unit that a channel can have."""

    def run(**keys):
        keys = {"map": np.ones(12 * header.nside**2), "depth": "1 uK_CMB deg", **keys}
        unit = "uK_RJ" if "RJ" in header.unit else "mK_CMB"
        channel = daskmem.Channel(name="a", unit=unit, frequency_ghz=100, fwhm_arcmin=60, **keys)
        return daskmem.Run(lmax=4, channels=[channel], components=[{"kind": "cmb"}])

    paths = [
        path for folder in ("real_sky", "templates", "healpix_forms") for path in data.glob(f"{folder}/*")
    ]
    for path in (
        p
        for p in paths
        if ".fits" in p.name.lower() and not p.name.startswith(("bayes", "hats", "hpx", "pCO"))
    ):
        header, key = read_header(path), {"mask": "mask", "com_": "mask", "nhit": "hits", "plkv": "variance"}
        keys = {key.get(path.name[:4], "map"): path} | ({"depth": None} if "plkv" in path.name else {})
        notices = daskmem.check(run(**keys))  # the made-up noise and unit are not the file's doing
        assert [
            n for n in notices if not re.search("small-scale rms|states no unit|its noise level", n)
        ] == []
