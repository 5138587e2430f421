import gzip

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from toy import assert_same, latitude, save, write

import daskmem
from daskmem.io.healpix_header import read_header
from daskmem.io.healpix_reader import read_pixels
from daskmem.stages.regrid import resample_seen


def read(path, column=None, pieces=3):
    header = read_header(path, column)
    edges = np.linspace(0, 12 * header.nside**2, pieces + 1).astype(int)
    return np.concatenate([read_pixels(header, (edges[i], edges[i + 1])) for i in range(pieces)])


def table(path, columns, nside, **cards):
    hdu = fits.BinTableHDU.from_columns(columns)
    hdu.header.update({"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": nside, **cards})
    hdu.writeto(path, overwrite=True)
    return path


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
    path = table(tmp_path / "map.fits", columns, 32, ORDERING="NESTED")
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
    path = table(tmp_path / "map.fits", columns, "2", BAD_DATA=-999.9)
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
