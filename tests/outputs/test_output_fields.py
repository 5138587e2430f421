import healpy as hp
import numpy as np
import pytest
from toy import redone, save

import daskmem

pytestmark = pytest.mark.quick


def names(folder):
    return sorted(path.stem for path in folder.iterdir())


def test_only_the_wanted_maps_are_made_and_others_follow_from_the_store(toy, reference, tmp_path, command):
    tables, out = toy.tables(tmp_path), tmp_path / "out"
    status, printed, _ = command(
        "separate", save(tmp_path, tables | {"output": {"fields": ["cmb"]}}), "--out", out
    )
    assert status == 0 and "/maps: cmb\n" in printed
    assert names(out / "maps") == ["cmb"] and names(out / "run.zarr/fields") == ["cmb", "zarr"]
    assert (out / "spectra/dust.txt").exists() and "[output] fields" in (out / "report.html").read_text(
        "utf-8"
    )

    result = daskmem.Result(out)
    for name in result.fields:
        np.testing.assert_allclose(result.map(name), reference.map(name), rtol=0, atol=1e-11)
    applied = daskmem.apply(result, toy.run(), tmp_path / "applied")
    assert names(tmp_path / "applied/maps") == ["cmb"]
    np.testing.assert_allclose(applied.map("dust"), reference.map("dust"), rtol=0, atol=1e-11)

    more = daskmem.separate(
        save(tmp_path, tables | {"output": {"fields": ["cmb", "dust"]}}), out, report=False
    )
    assert redone(more) == ["synthesis", "files"] and names(out / "maps") == ["cmb", "dust"]
    np.testing.assert_allclose(hp.read_map(out / "maps/dust.fits"), reference.map("dust"), rtol=0, atol=1e-11)


def test_maps_made_later_equal_a_runs_own_with_polarisation_and_splits(tmp_path):
    run = daskmem.simulate(tmp_path / "sky", nside=16, stokes="IQU", splits=True)
    every = daskmem.separate(run, tmp_path / "out", report=False)
    expected = {name: (every.map(name), every.half_difference(name)) for name in every.fields}
    few = daskmem.separate(
        run.replace(output={"fields": ["freefree", "dust_temperature"]}), tmp_path / "out", report=False
    )
    expanded = ["dust", "dust_temperature", "dust_temperature_1", "dust_temperature_p"]
    assert names(tmp_path / "out/maps") == [*expanded, "freefree"]
    np.testing.assert_array_equal(hp.read_map(tmp_path / "out/maps/dust.fits", None), expected["dust"][0])
    for name, maps in expected.items():
        for found, wanted in zip((few.map(name), few.half_difference(name)), maps, strict=True):
            assert found.dtype == wanted.dtype
            np.testing.assert_allclose(found, wanted, atol=1e-5 * np.abs(wanted).max())


def test_no_maps_at_all_still_gives_spectra(toy, tmp_path):
    result = daskmem.separate(toy.run(components=[], output={"fields": []}), tmp_path)
    assert not (tmp_path / "maps").exists() and (tmp_path / "spectra/cmb.txt").exists()
    assert (result.map("cmb") - toy.truth("cmb")).std() < 0.065 * toy.truth("cmb").std()


@pytest.mark.parametrize(
    ("fields", "message"), [(["CMB"], "no 'CMB'; did you mean 'cmb'"), ("cmb", "fields")]
)
def test_a_wrong_name_is_refused(toy, fields, message):
    with pytest.raises(daskmem.InputError, match=message):
        daskmem.check(toy.run(output={"fields": fields}))
