"""What people and systems leave in a result's folder, or do to its store, is neither in the way nor lost."""

import json
import shutil
import zipfile
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import xarray
import zarr
from astropy.io import fits
from toy import FIXTURES, assert_same, contents, latitude, redone

import daskmem

CLUTTER = [".DS_Store", "._zarr.json", "Thumbs.db", ".nfs000001", ".ipynb_checkpoints/a.ipynb", "README.md"]


@pytest.fixture(scope="module")
def original(toy, tmp_path_factory):
    run = toy.run(mask=latitude(16) > 30, output={"residual_nside": 4}, solver={"coupled_iterations": 1})
    return run, daskmem.separate(run, tmp_path_factory.mktemp("original"), report=False)


@pytest.fixture
def out(original, tmp_path):
    return shutil.copytree(original[1].folder, tmp_path / "out [1]")


def another(run):
    """Every product changes, and some go."""
    channels = [c.replace(map=1.1 * c.map, variance=None, depth="9 uK_CMB deg") for c in run.channels[:3]]
    return run.replace(channels=channels, components=run.components[:2], mask=None, solver={})


def arrays_of(out):
    store = zarr.open_group(out / "run.zarr", mode="r+")
    return store, [path for path, node in store.members(None) if isinstance(node, zarr.Array)]


def plant(folders, names):
    for path in (folder / name for folder in folders for name in names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
        yield path


def test_a_folder_with_only_leavings_counts_as_empty(toy, reference, tmp_path):
    names = [
        *CLUTTER,
        "slurm-12.out",
        "nohup.out",
        "job.sh",
        "run.toml",
        "lost+found/1",
        "run.zarr/.DS_Store",
    ]
    planted = list(plant([tmp_path], names))
    (tmp_path / "plots").mkdir()
    assert_same(daskmem.separate(toy.run(), tmp_path, report=False), reference)
    assert all(path.read_text() == "mine" for path in planted)


def test_files_in_every_folder_survive_reuse_replacement_and_removal(original, out):
    folders = [out, out / "run.zarr/scratch", *(path for path in out.rglob("*") if path.is_dir())]
    planted = list(plant(folders, [*CLUTTER, "notes.txt", ".mine.partial", "c.0.bak", "cmb copy.fits"]))
    assert_same(daskmem.Result(out), original[1])
    assert redone(daskmem.separate(original[0], out, report=False)) == ["check"]
    assert_same(
        daskmem.separate(another(original[0]), out, report=False), daskmem.separate(another(original[0]))
    )
    assert [path for path in planted if not path.exists()] == []
    assert not (out / "maps/dust.fits").exists() and not (out / "run.zarr/fields/dust/T/c.0").exists()


@pytest.mark.quick
def test_attributes_and_added_arrays_survive(original, out):
    store, arrays = arrays_of(out)
    marked = ["", "fields", "solution", "solution/T", "fields/dust", "weights"]
    for path in marked:
        (store[path] if path else store).attrs["note"] = "used in the paper"
    added = ["mine", "scratch/mine", "fields/smoothed", "fields/dust/smoothed", "solution/mine"]
    for path in added:
        store.create_array(path, data=np.arange(5.0))
    shutil.copytree(out / "run.zarr/fields/cmb", out / "run.zarr/fields/cmb_before")
    with pytest.warns(UserWarning, match="onsolidated"):
        zarr.consolidate_metadata(out / "run.zarr")

    np.testing.assert_array_equal(daskmem.Result(out).weights("30"), original[1].weights("30"))
    assert redone(daskmem.separate(original[0], out, report=False)) == ["check"]
    result = daskmem.separate(another(original[0]), out, report=False)
    store = zarr.open_group(out / "run.zarr", mode="r")
    assert all((store[path] if path else store).attrs["note"] == "used in the paper" for path in marked)
    assert (
        all(store[path][4] == 4 for path in added)
        and "fields/dust/T" in arrays
        and "fields/dust/T" not in store
    )
    np.testing.assert_array_equal(store["fields/cmb_before/T"][:], original[1].map("cmb"))
    np.testing.assert_array_equal(store["solution/T"][0], result.alm("cmb"))


def test_what_has_a_name_that_the_run_needs_is_set_aside(original, out):
    (out / "maps/sz.fits").write_text("mine")
    arrays_of(out)[0].create_array("fields/sz", data=np.arange(5.0))
    run = original[0].replace(components=[*original[0].components, {"kind": "tsz", "name": "sz"}])
    with pytest.warns(daskmem.Notice, match="sz_kept1"):
        result = daskmem.separate(run, out, report=False)
    np.testing.assert_array_equal(hp.read_map(out / "maps/sz.fits"), result.map("sz"))
    assert (out / "maps/sz_kept1.fits").read_text() == "mine" and arrays_of(out)[0]["fields/sz_kept1"][4] == 4


@pytest.mark.parametrize("encoding", ["default", "sharded", "like ours"])
def test_every_array_may_be_encoded_anew(original, out, encoding):
    store, arrays = arrays_of(out)
    for path in arrays:
        values, options = store[path][:], {}
        chunks = (*values.shape[:-1], 300)
        if encoding == "sharded":
            options = {"shards": (*values.shape[:-1], 900)}
        elif encoding == "like ours":
            options = {"compressors": zarr.codecs.Crc32cCodec()}
            options["chunk_key_encoding"] = {"name": "default", "separator": "."}
        store.create_array(path, data=values, chunks=chunks, overwrite=True, **options)
    before = {
        path: digest
        for path, digest in contents(out).items()
        if path.parent.name not in ("run.zarr", "daskmem")
    }
    assert_same(daskmem.Result(out), original[1], 1e-300)
    assert (
        redone(daskmem.separate(original[0], out, report=encoding == "default"))
        == ["check", "report"][: 1 + (encoding == "default")]
    )
    assert before.items() <= contents(out).items()
    changed = original[0].replace(solver={"method": "wiener"})
    result = daskmem.separate(changed, out, report=False)
    assert "transforms" not in redone(result)
    assert_same(result, daskmem.separate(changed))


def test_an_array_encoded_anew_still_may_not_lack_a_chunk(original, out):
    arrays_of(out)[0].create_array("fields/cmb/T", data=original[1].map("cmb"), chunks=(100,), overwrite=True)
    (out / "run.zarr/fields/cmb/T/c/3").unlink()
    with pytest.raises(daskmem.InputError, match="missing or damaged"):
        daskmem.Result(out).map("cmb")
    assert_same(daskmem.separate(original[0], out, report=False), original[1])


def test_numbers_that_were_edited_are_not_reused(original, out):
    arrays_of(out)[0]["alm/70/T"][5] = 1e3
    changed = original[0].replace(solver={"method": "wiener"})
    assert_same(daskmem.separate(changed, out, report=False), daskmem.separate(changed))


@pytest.mark.parametrize(("top", "inside"), [("..", "out [1]"), (".", "run.zarr"), ("run.zarr", ".")])
def test_a_zipped_result_opens(original, out, tmp_path_factory, top, inside):
    arrays_of(out)[0].create_array("fields/cmb/T", data=original[1].map("cmb"), chunks=(100,), overwrite=True)
    archive = shutil.make_archive(tmp_path_factory.mktemp("zips") / "a [1]", "zip", out / top, inside)
    assert_same(daskmem.Result(archive), original[1], 1e-300)
    np.testing.assert_array_equal(daskmem.Result(archive).weights("70"), original[1].weights("70"))
    with pytest.raises(daskmem.InputError, match="unpack it"):
        daskmem.write_report(archive)


def test_a_store_opens_when_renamed_or_zipped_in_its_place(original, out, tmp_path):
    shutil.make_archive(out / "run.zarr", "zip", out, "run.zarr")
    assert_same(daskmem.Result((out / "run.zarr").rename(tmp_path / "planck.zarr")), original[1])
    assert_same(daskmem.Result(out), original[1])
    assert_same(daskmem.separate(original[0], out, report=False), original[1])


def test_xarray_opens_the_whole_tree(original, out):
    tree = xarray.open_datatree(out / "run.zarr", engine="zarr", consolidated=False)
    assert sum(len(node.variables) for node in tree.subtree) == len(arrays_of(out)[1]) > 40
    np.testing.assert_array_equal(tree["coupled"]["T"].isel(field=0), original[1].alm("cmb"))


def test_a_run_takes_over_a_store_of_the_first_release(toy, reference, tmp_path):
    zipfile.ZipFile(FIXTURES / "format1.zip").extractall(tmp_path)
    store = arrays_of(tmp_path)[0]
    store.create_array("fields/cmb/T", data=daskmem.Result(tmp_path).map("cmb"), chunks=(7,), overwrite=True)
    expected = json.loads((tmp_path / "expected.json").read_text())
    assert ["map", ["cmb"], daskmem.Result(tmp_path).map("cmb").tolist()] in expected
    shutil.copytree(tmp_path / "run.zarr/fields/cmb", tmp_path / "run.zarr/fields/mine")
    assert_same(daskmem.separate(toy.run(), tmp_path, report=False), reference)
    fresh = Path(reference.folder)
    extra = {p.relative_to(tmp_path) for p in contents(tmp_path)} - {
        p.relative_to(fresh) for p in contents(fresh)
    }
    assert {path.as_posix() for path in extra if "mine" not in path.parts} <= {
        "expected.json",
        *(f"run.zarr/{parent}/zarr.json" for parent in ("cut", "tapered_alm", "parameters")),
    }
    assert (tmp_path / "run.zarr/fields/mine/T/c/0").exists()


def test_xarray_may_add_to_the_root_and_an_old_handle_may_write_there(original, out):
    stale = zarr.open_group(out / "run.zarr", mode="r+")
    xarray.Dataset({"mine": ("x", [1.0])}).to_zarr(out / "run.zarr", mode="a", consolidated=False)
    assert_same(daskmem.Result(out), original[1])
    reordered = original[0].replace(components=original[0].components[::-1])
    expected = daskmem.separate(reordered, out, report=False).alm("cmb")
    stale.attrs["note"] = "and the old description with it"
    np.testing.assert_array_equal(daskmem.Result(out).alm("cmb"), expected)


def test_a_product_of_another_run_is_not_served(original, out):
    other = daskmem.separate(another(original[0]))
    shutil.copytree(f"{other.folder}/run.zarr/fields", out / "run.zarr/fields", dirs_exist_ok=True)
    with pytest.raises(daskmem.InputError, match="another run has written"):
        daskmem.Result(out).map("cmb")


def test_files_are_known_by_their_content(original, out):
    other = daskmem.separate(another(original[0]))
    shutil.copy(f"{other.folder}/maps/cmb.fits", out / "maps")
    assert redone(daskmem.separate(original[0], out, report=False)) == ["check", "files"]
    np.testing.assert_array_equal(hp.read_map(out / "maps/cmb.fits"), original[1].map("cmb"))
    fits.setval(out / "maps/dust.fits", "NOTE", value="mine", ext=1)
    (out / "report.html").write_text("mine")
    daskmem.separate(another(original[0]), out)
    assert fits.getval(out / "maps/dust.fits", "NOTE", 1) == (out / "report_kept1.html").read_text() == "mine"


def test_the_output_folder_may_be_named_like_the_store(toy, reference, tmp_path):
    assert_same(daskmem.separate(toy.run(), tmp_path / "run.zarr", report=False), reference)
    assert daskmem.Result(tmp_path / "run.zarr/run.zarr").folder == str(tmp_path / "run.zarr")
