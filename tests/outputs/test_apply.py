"""Other maps through a finished run."""

import shutil

import healpy as hp
import numpy as np
import pytest
from toy import Toy, contents, latitude, save, write

import daskmem
from daskmem.sky.constants import SOLAR_APEX

LOCAL_CMB, SEEN = {"kind": "cmb", "local": True}, latitude(32) > 15
RUNS = {
    "local": {"components": []},
    "local, cut": {"components": [LOCAL_CMB, {"kind": "tsz", "local": True}], "mask": SEEN},
    "wiener, cut": {"solver": {"method": "wiener"}, "mask": SEEN, "subtract": "dipole"},
    "both": {"components": [LOCAL_CMB, {"kind": "dust", "fit": ["beta"]}], "solver": {"method": "wiener"}},
    "unbiased": {"output": {"unbiased": True, "nside": 16}, "mask": SEEN, "fill": "smooth"},
    "mem": {},
    "coupled": {"solver": {"coupled_iterations": 2}, "mask": SEEN},
}


@pytest.fixture(scope="module")
def sky():
    return Toy(32, 64, sigma=1.5)


def named(sky, maps):
    return dict(zip(sky.names, maps, strict=True))


def assert_maps(result, expected, tolerance=1e-10):
    for name in result.fields:
        np.testing.assert_allclose(
            result.map(name), expected(name), rtol=0, atol=tolerance * expected(name).std()
        )


@pytest.mark.parametrize("name", RUNS)
def test_its_own_maps_give_its_own_result_and_a_sum_the_sum(sky, name):
    result, other = daskmem.separate(run := sky.run(**RUNS[name])), Toy(32, 64, seed=1).maps + 40
    own, second, both = daskmem.apply(result, [run, named(sky, other), named(sky, sky.maps - 2 * other)])
    rounding = 1e-5 if result.local else 1e-10  # band maps are in single precision
    assert_maps(own, result.map, rounding)
    np.testing.assert_allclose(own.alm("cmb"), result.alm("cmb"), rtol=0, atol=rounding / 3)
    assert any("not linear" in notice for notice in own.notices) == (name in ("mem", "coupled"))
    if not own.notices:
        assert_maps(both, lambda field: own.map(field) - 2 * second.map(field), rounding)


def test_a_cmb_alone_comes_out_whole(tmp_path):
    run = daskmem.simulate(tmp_path, nside=64, sky="realistic", instrument="wmap9")
    result, cmb = daskmem.separate(run.replace(pixel_window=False)), Toy(64, 128).alm[0]
    maps = {c.name: hp.alm2map(cmb / 1000, 64, fwhm=np.radians(c.fwhm_arcmin / 60)) for c in run.channels}
    found = daskmem.apply(result, maps).alm("cmb")
    assert np.abs(hp.alm2cl(found, cmb)[2:] / hp.alm2cl(cmb)[2:] - 1).max() < 0.0007
    assert np.linalg.norm(found - cmb) < 0.0023 * np.linalg.norm(cmb)


def test_the_command_needs_only_the_store(toy, tmp_path, command):
    result = daskmem.separate(toy.files(tmp_path / "in", component=[]), tmp_path / "result", report=False)
    shutil.rmtree(tmp_path / "in")
    before, tables = contents(tmp_path / "result"), toy.tables(tmp_path / "other")
    write(tmp_path / "other/sky70.fits", 1e-6 * hp.reorder(toy.maps[1], r2n=True), "K_CMB", nest=True)
    run = save(tmp_path / "other", tables | {"channel": tables["channel"][::-1]})
    assert command("apply", result.folder, run, "--out", tmp_path / "one")[0] == 0
    np.testing.assert_allclose(
        hp.read_map(tmp_path / "one/maps/cmb.fits"), result.map("cmb"), rtol=0, atol=3e-5
    )
    assert command("apply", result.folder, run, run, run, "--out", tmp_path / "many")[0] == 0
    assert sorted(path.name for path in (tmp_path / "many").iterdir()) == ["0000", "0001", "0002"]
    assert not list((tmp_path / "one/run.zarr").glob("other_*")) and contents(tmp_path / "result") == before

    stamps = {path: path.stat().st_mtime_ns for path in tmp_path.glob("many/*/maps/cmb.fits")}
    (tmp_path / "many/0001/maps/cmb.fits").unlink()
    assert command("apply", result.folder, run, run, run, "--out", tmp_path / "many")[0] == 0
    assert [path.stat().st_mtime_ns == stamp for path, stamp in sorted(stamps.items())] == [True, False, True]
    for arguments, message in (
        (["apply", result.folder, run, "--out", result.folder], "holds a separation"),
        (["apply", tmp_path / "one", run, "--out", tmp_path / "two"], "itself a result of `apply`"),
        (["report", tmp_path / "one"], "has only maps and alm"),
    ):
        status, _, error = command(*arguments)
        assert status == 2 and message in error
    assert contents(tmp_path / "result") == before


def test_arrays_are_in_the_order_of_the_runs_arrays(toy, tmp_path):
    nested = [hp.reorder(pixels, r2n=True) for pixels in toy.maps]
    channels = [toy.channel(i, map=nested[i], variance=None, depth="9 uK_CMB deg") for i in range(4)]
    result = daskmem.separate(toy.run(channels=channels, ordering="NESTED"))
    in_ring = write(tmp_path / "ring.fits", toy.maps[0], "uK_CMB")
    assert_maps(daskmem.apply(result, named(toy, [in_ring, *nested[1:]])), result.map)


def test_a_run_file_needs_only_names_and_maps(toy, reference, tmp_path):
    files = [str(write(tmp_path / f"{i}.fits", 1e-6 * toy.maps[i], "")) for i in range(4)]
    given = [{"file": file, "unit": "K_CMB"} for file in files]
    channels = [{"name": "30", "splits": [given[0]] * 2}]
    channels += [{"name": name, "map": own} for name, own in zip(toy.names[1:], given[1:], strict=True)]
    assert_maps(daskmem.apply(reference, save(tmp_path, {"channel": channels})), reference.map)
    with pytest.raises(daskmem.InputError, match="unknown key 'unti'"):
        daskmem.apply(reference, save(tmp_path, {"channel": [c | {"unti": "K_CMB"} for c in channels]}))


def test_a_generator_and_arrays_that_change(toy, reference, tmp_path):
    wiener = daskmem.separate(toy.run(solver={"method": "wiener"}))
    for scale in (1, 3):
        results = daskmem.apply(wiener, (named(toy, scale * k * toy.maps) for k in range(1, 6)), tmp_path)
        assert_maps(results[4], lambda name, scale=scale: 5 * scale * wiener.map(name))
    with pytest.raises(daskmem.InputError, match="only maps and alm"):
        results[0].spectrum("cmb")


def test_a_dipole_that_the_run_took_out_goes_only_from_maps_that_hold_it(sky):
    moving = sky.maps + 2.7255e6 + 3362.08 * np.array(SOLAR_APEX["G"]) @ hp.pix2vec(32, np.arange(12288))
    result = daskmem.separate(sky.run(channels=[sky.channel(i, map=moving[i]) for i in range(4)], mask=SEEN))
    for applied in daskmem.apply(result, [named(sky, moving), named(sky, sky.maps)]):
        assert_maps(applied, result.map, 1e-8)


def test_maps_that_do_not_match(toy, reference, tmp_path):
    maps = named(toy, toy.maps)
    for message, given in {
        "channels are 30, 70, 143, 353, but these are 30": {"30": toy.maps[0]},
        "has nside 8, but the run's map had 16": maps | {"70": np.ones(768)},
        "no value in pixels that the run used": maps
        | {"70": np.where(latitude(16) > 9, toy.maps[1], np.nan)},
        "should be a Run": [toy.maps],
    }.items():
        with pytest.raises(daskmem.InputError, match=message):
            daskmem.apply(reference, given)
    with pytest.raises(daskmem.InputError, match="maps 3: channel '70'"):
        daskmem.apply(reference, [maps] * 3 + [maps | {"70": np.ones(5)}], tmp_path / "out")
    assert not (tmp_path / "out").exists()
