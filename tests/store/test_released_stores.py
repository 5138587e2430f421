"""Stores that releases wrote, with what each release read from its own. They are never made again."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import zarr
from toy import FIXTURES

import daskmem

pytestmark = pytest.mark.quick

# The first has a model of intensity. The second has a local CMB, a model, Q and U, and splits. Both are cut.
FIRST, SECOND = "format1.zip", "format1_8bc7512.zip"


def unpacked(name, folder):
    with zipfile.ZipFile(FIXTURES / name) as archive:
        archive.extractall(folder)
    return daskmem.Result(folder)


def assert_maps(result, expected, tolerance):
    for name in result.fields:
        for found, wanted in zip(*np.atleast_2d(result.map(name), expected(name)), strict=True):
            np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance * wanted.std())


@pytest.mark.parametrize("name", [FIRST, SECOND])
def test_it_opens_whole(name, tmp_path):
    result, expected = unpacked(name, tmp_path), json.loads((tmp_path / "expected.json").read_text())
    assert len(expected) > 20
    for method, arguments, values in expected:
        found = np.array(getattr(result, method)(*arguments))
        np.testing.assert_array_equal(found.view(float) if np.iscomplexobj(found) else found, values)
    assert all(map(result._store.is_whole, result._run.get("products", ())))
    assert Path(daskmem.write_report(tmp_path)).stat().st_size > 0


def test_the_first_gives_its_own_result_for_its_own_maps(tmp_path):
    old = unpacked(FIRST, tmp_path)
    applied = daskmem.apply(old, {name: old._parts[0].read(f"maps/{name}") for name in old.channels})
    assert_maps(applied, old.map, 1e-4)


def test_other_maps_go_through_the_second_as_they_did_in_that_release(tmp_path):
    old, then = unpacked(SECOND, tmp_path), json.loads((tmp_path / "applied.json").read_text())
    applied = daskmem.apply(old, {name: np.array(maps) for name, maps in then["maps"].items()})
    assert_maps(applied, then["fields"].get, 1e-5)


def test_a_newer_format_is_refused(tmp_path):
    zarr.open_group(tmp_path / "run.zarr", attributes={"daskmem_format": 2})
    with pytest.raises(daskmem.InputError, match="format 2"):
        daskmem.Result(tmp_path)
