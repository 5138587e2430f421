"""Inputs that are too large are refused before they take the memory; and names must be storable."""

import tracemalloc

import healpy as hp
import numpy as np
import pytest
from toy import latitude, said

import daskmem
from daskmem.run.resolve import names

pytestmark = pytest.mark.quick


def peak_megabytes(run, words):
    tracemalloc.start()
    try:
        assert words in said(run)
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("piece", "count"),
    [("1\n", 4 * 10**6), ("1 ", 2 * 10**6), ("\ufdfa", 3 * 10**6)],
    ids=["lines", "cells", "wide"],
)
def test_a_huge_text_table(toy, tmp_path, piece, count):
    (tmp_path / "beam.txt").write_text(piece * count, encoding="utf-8")
    assert peak_megabytes(toy.run_with(0, fwhm_arcmin=None, beam=tmp_path / "beam.txt"), "too large") < 80


@pytest.mark.parametrize(
    "form", ["{} = 1", "[{}]", "[[ {} ]]", "x = {{ y = 1, {} = 1 }}"], ids=["key", "table", "list", "inline"]
)
@pytest.mark.parametrize("part", ["a", ' "a.b" ', "'='"])
def test_a_long_dotted_key(tmp_path, form, part):
    (tmp_path / "run.toml").write_text("lmax = 16\n" + form.format(".".join([part] * 12000)))
    assert peak_megabytes(tmp_path / "run.toml", "nested more than 16 deep") < 30


def test_very_many_keys(tmp_path):
    (tmp_path / "run.toml").write_text("".join(f"[t{i}.a.b.c.d]\n" for i in range(10**5)))
    assert peak_megabytes(tmp_path / "run.toml", "keys and tables") < 30


@pytest.mark.parametrize("name", ["a:b", "why?", "NUL", "com1.x", "end."])
def test_a_name_that_windows_cannot_store_is_refused_there_and_named_elsewhere(toy, monkeypatch, name):
    assert said(toy.run_with(0, name=name)).startswith("Windows cannot store")
    monkeypatch.setattr(names, "ON_WINDOWS", True)
    assert said(toy.run_with(0, name=name)).startswith("refused: Windows cannot store")


def test_a_name_that_s3_cannot_store(toy):
    with pytest.raises(daskmem.InputError, match="as a file's version"):
        daskmem.separate(toy.run_with(0, name="a?versionId=1"), "memory://run")


@pytest.mark.parametrize("key", ["mask", "variance"])
def test_a_nested_array_that_is_taken_as_ring(key):
    x, _, z = hp.pix2vec(64, np.arange(12 * 64**2))
    given = {"mask": latitude(64) > 15 + 10 * x, "variance": 1 + (z + x / 2) ** 2}

    def run(**changes):
        keys = {"name": "a", "frequency_ghz": 100, "fwhm_arcmin": 0, "unit": "uK_CMB", **given, **changes}
        noise = np.random.default_rng(0).normal(size=len(z))
        return daskmem.Run(lmax=8, channels=[{"map": noise, **keys}], components=[{"kind": "cmb"}])

    assert said(run()) == ""
    assert f"{key}: the array is read as RING" in said(run(**{key: hp.reorder(given[key], r2n=True)}))
    assert (
        said(run(ordering="NESTED", **{name: hp.reorder(own, r2n=True) for name, own in given.items()})) == ""
    )
