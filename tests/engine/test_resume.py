import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import zarr
from polar_toy import PolarToy, assert_same_polarisation
from toy import assert_same, assert_same_under_priors, contents, latitude, redone, save, write

import daskmem
from daskmem.engine.runner import Runner
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.folder import Folder
from daskmem.io.store.lock import locked
from daskmem.stages.coupled import solver as coupled

STAGES = [
    "maps",
    "cut",
    "ring sums",
    "transforms",
    "agreement",
    "cross-spectra",
    "prior",
    "weights",
    "spectra",
    "solve",
    "errors",
    "coupled",
    "synthesis",
    "files",
    "checks",
]
# The earliest stage that shares a graph with each, and so may be unfinished too.
SHARING_A_GRAPH = {"ring sums": "cut", "weights": "prior", "spectra": "prior", "errors": "solve"}
SHARING_A_GRAPH |= {"coupled": "errors", "synthesis": "errors", "local spectra": "solve", "checks": "files"}
# A cut sky's untapered transforms come after the agreement, in one graph with the cross-spectra.
BEFORE_THE_LAST_TRANSFORMS = {"agreement", "cross-spectra"}

# Runs with blocked transforms, and kills itself halfway through the stage named.
DOOMED = """
import contextlib, os, signal, sys
import daskmem
from daskmem.api import checking
from daskmem.api import separation
from daskmem.engine.plan import Plan

def progress(stage, done, count, remark):
    if stage == sys.argv[3] and 2 * done >= count:
        os.kill(os.getpid(), signal.SIGKILL)

separation.progress_bars = lambda shown: contextlib.nullcontext(progress)
checking.plan_for = lambda *_: Plan(2, 4096, 256, True, 32, 16)
daskmem.separate(sys.argv[1], sys.argv[2], report=False)
"""


def times(folder):
    return {
        path.parent.relative_to(folder).as_posix(): path.stat().st_mtime_ns for path in folder.rglob("c.0")
    }


@pytest.fixture(scope="module")
def long_run(toy, tmp_path_factory):
    """A run that has every stage, and its unbroken result."""
    folder = tmp_path_factory.mktemp("inputs")
    write(folder / "mask.fits", latitude(toy.nside) > 10)
    run = toy.files(folder, mask="mask.fits", solver={"coupled_iterations": 4})
    return run, daskmem.separate(run)


@pytest.fixture(scope="module")
def local_run(toy, tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    write(folder / "mask.fits", latitude(toy.nside) > 10)
    run = toy.files(folder, mask="mask.fits", component=[])
    return run, daskmem.separate(run)


@pytest.fixture
def finished(toy, tmp_path):
    run = toy.files(tmp_path)
    daskmem.separate(run, tmp_path / "out", report=False)
    return run, tmp_path / "out"


@pytest.mark.parametrize("stage", STAGES)
def test_kill_minus_nine(long_run, tmp_path, stage, monkeypatch):
    run, unbroken = long_run
    assert list(unbroken.seconds) == ["check", *STAGES]
    killed = subprocess.run([sys.executable, "-c", DOOMED, run, tmp_path, stage], capture_output=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    for path in tmp_path.glob("maps/*.fits"):
        np.testing.assert_allclose(hp.read_map(path), unbroken.map(path.stem), atol=1e-6)
    with pytest.raises(daskmem.InputError, match="not finished"):
        daskmem.Result(tmp_path)

    steps, search = [], coupled._Step.line_search
    monkeypatch.setattr(coupled._Step, "line_search", lambda *a: steps.append(1) or search(*a))
    result = daskmem.separate(run, tmp_path, report=False)
    assert_same(result, unbroken, 1e-8)
    done = set(STAGES[: STAGES.index(SHARING_A_GRAPH.get(stage, stage))])
    assert not set(redone(result)) & done - ({"transforms"} if stage in BEFORE_THE_LAST_TRANSFORMS else set())
    assert stage != "coupled" or len(steps) == 2
    assert not [
        path
        for path in tmp_path.rglob("*")
        if path.name == "scratch" or "coupled_" in path.name or path.suffix == ".partial"
    ]


@pytest.mark.parametrize("stage", ["filling", "bands", "cells", "cleaning", "local spectra"])
def test_kill_minus_nine_in_a_local_run(local_run, tmp_path, stage):
    run, unbroken = local_run
    killed = subprocess.run([sys.executable, "-c", DOOMED, run, tmp_path, stage], capture_output=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    result, stages = daskmem.separate(run, tmp_path, report=False), list(unbroken.seconds)
    assert_same(result, unbroken, 1e-4)
    assert not set(redone(result)) & set(stages[: stages.index(SHARING_A_GRAPH.get(stage, stage))])
    assert not list(tmp_path.rglob("scratch"))


@pytest.mark.parametrize("stage", ["priors", "solve"])
def test_kill_minus_nine_under_local_priors(toy, tmp_path, stage):
    run, out = toy.files(tmp_path, solver={"priors": "local"}), tmp_path / "out"
    killed = subprocess.run([sys.executable, "-c", DOOMED, run, out, stage], capture_output=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    result = daskmem.separate(run, out, report=False)
    assert_same_under_priors(result, daskmem.separate(run))
    assert not {"transforms", "bands"} & set(redone(result))
    assert not list(out.rglob("scratch"))


def truncate(path):
    path.write_bytes(path.read_bytes()[:-9])


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[40] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("damage", [Path.unlink, truncate])
@pytest.mark.parametrize(
    ("file", "stage"),
    [
        ("run.zarr/alm/70/T/c.0", "transforms"),
        ("run.zarr/weights/T/c.2.0", "weights"),
        ("run.zarr/solution/T/c.0.0", "solve"),
        ("run.zarr/model/prior/zarr.json", "prior"),
        ("run.zarr/fields/cmb/zarr.json", "synthesis"),
        ("maps/cmb.fits", "files"),
    ],
)
def test_only_what_is_damaged_is_redone(finished, reference, damage, file, stage):
    run, out = finished
    damage(out / file)
    result = daskmem.separate(run, out, report=False)
    assert redone(result) == [stage]
    assert_same(result, reference)
    np.testing.assert_allclose(hp.read_map(out / "maps/cmb.fits"), reference.map("cmb"), atol=1e-7)


def test_a_flipped_bit_is_found_when_the_chunk_is_needed(finished, toy):
    run, out = finished
    flip_a_bit(out / "run.zarr/alm/70/T/c.0")
    changed = daskmem.read_run(run).replace(solver={"method": "wiener"})
    assert_same(daskmem.separate(changed, out, report=False), daskmem.separate(changed))


@pytest.mark.parametrize("damage", [Path.unlink, truncate, flip_a_bit])
def test_a_result_names_a_damaged_chunk(finished, damage):
    damage(finished[1] / "run.zarr/fields/cmb/T/c.0")
    with pytest.raises(daskmem.InputError, match=r"fields/cmb/T/c\.0 is missing or damaged"):
        daskmem.Result(finished[1]).map("cmb")


@pytest.mark.quick
def test_changing_a_component_reuses_alm_and_weights_and_drops_its_old_files(finished):
    run, out = daskmem.read_run(finished[0]), finished[1]
    (out / "maps/notes.txt").write_text("mine")
    opened = daskmem.Result(out)
    changed = run.replace(
        components=[*run.components[:2], daskmem.Component(kind="dust", name="grains", beta=1.6)]
    )
    result = daskmem.separate(changed, out, report=False)
    assert redone(result) == ["prior", "spectra", "solve", "errors", "synthesis", "files"]
    assert_same(result, daskmem.separate(changed))
    assert sorted(os.listdir(out / "maps")) == ["cmb.fits", "grains.fits", "notes.txt", "synchrotron.fits"]  # noqa: PTH208
    with pytest.raises(daskmem.InputError, match="another run has written"):
        opened.map("cmb")


def test_a_zarr_input_is_known_by_its_pixels(toy, tmp_path):
    sky = zarr.array(toy.maps[1], store=tmp_path / "sky.zarr")
    daskmem.separate(toy.run_with(1, map=sky), tmp_path / "out", report=False)
    assert redone(daskmem.separate(toy.run_with(1, map=sky), tmp_path / "out", report=False)) == ["check"]
    sky[:] = 2 * toy.maps[1]
    result = daskmem.separate(toy.run_with(1, map=sky), tmp_path / "out", report=False)
    assert_same(result, daskmem.separate(toy.run_with(1, map=2 * toy.maps[1])))


def resumed_and_unbroken(folder, stages, **keys):
    """A polarised run that is killed in each of the `stages` and then finished, and one that is not."""
    sky = PolarToy(8, 16)
    tables = sky.toy.tables(folder) | keys
    for i, channel in enumerate(tables["channel"]):
        channel["map"] = channel["variance"] = sky.write_as_planck(folder / f"{i}.fits", i).name
    run = save(folder, tables)
    for stage in stages:
        killed = subprocess.run(
            [sys.executable, "-c", DOOMED, run, folder / "out", stage], capture_output=True
        )
        assert killed.returncode == -signal.SIGKILL, killed.stderr
    return daskmem.separate(run, folder / "out", report=False), daskmem.separate(run)


def test_kill_minus_nine_in_a_polarised_run(tmp_path):
    stages, solver = ("transforms", "solve", "coupled"), {"coupled_iterations": 3}
    result, unbroken = resumed_and_unbroken(tmp_path, stages, stokes="IQU", solver=solver)
    assert_same_polarisation(result, unbroken, 1e-8)
    assert "solve" not in redone(result)


def test_kill_minus_nine_while_measuring_bandpowers_and_r(tmp_path):
    stages = "tapering", "tensors", "bandpowers"
    result, unbroken = resumed_and_unbroken(tmp_path, stages, stokes="QU", tensors={})
    assert result.fitted["r"]["value"] == pytest.approx(unbroken.fitted["r"]["value"], rel=1e-4)
    np.testing.assert_allclose(*(own.bandpowers("cmb", "BB").values for own in (result, unbroken)), rtol=1e-5)
    assert "tapering" not in redone(result)


def test_no_graph_overwrites_an_array_that_it_reads(long_run, local_run, monkeypatch):
    """So a cluster can run any of a graph's tasks again, after losing a worker."""
    read, clashes = set(), []
    get, put, compute = StoredArray.__getitem__, StoredArray.__setitem__, Runner.compute
    monkeypatch.setattr(Runner, "compute", lambda *a, **k: read.clear() or compute(*a, **k))
    monkeypatch.setattr(StoredArray, "__getitem__", lambda a, part: read.add(a.folder) or get(a, part))
    monkeypatch.setattr(
        StoredArray,
        "__setitem__",
        lambda a, part, values: clashes.append(a.folder in read) or put(a, part, values),
    )
    daskmem.separate(long_run[0])
    daskmem.separate(local_run[0])
    assert clashes and not any(clashes)


def test_changing_a_map_redoes_what_depends_on_it_even_if_its_date_is_kept(finished, toy):
    run, out = finished
    before, status = times(out / "run.zarr"), (run.parent / "sky70.fits").stat()
    write(run.parent / "sky70.fits", 1.01 * toy.maps[1], "uK_CMB")
    os.utime(run.parent / "sky70.fits", ns=(status.st_atime_ns, status.st_mtime_ns))
    result = daskmem.separate(run, out, report=False)
    assert_same(result, daskmem.separate(toy.run_with(1, map=1.01 * toy.maps[1])))
    after = times(out / "run.zarr")
    assert "weights" not in redone(result)
    assert [name for name in toy.names if after[f"alm/{name}/T"] != before[f"alm/{name}/T"]] == ["70"]


@pytest.mark.parametrize("room", [3, 40, 110])
def test_a_full_disk_is_explained_and_the_store_resumes(toy, reference, tmp_path, command, room):
    run, replace, written = save(tmp_path, toy.tables(tmp_path)), Path.replace, []

    def replace_until_full(path, target):
        written.append(path)
        if len(written) > room:
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(path, target)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "replace", replace_until_full)
        status, _, error = command("separate", run, "--out", tmp_path / "out", "--no-report")
    assert status == 2 and "disk is full" in error and not list(tmp_path.rglob("*.partial"))
    assert_same(daskmem.separate(run, tmp_path / "out", report=False), reference)


def test_a_folder_in_use_is_refused(finished, command):
    run, out = finished
    with locked(Folder.at(out)):
        status, _, error = command("separate", run, "--out", out)
    assert status == 2 and "in use by another run" in error


@pytest.mark.parametrize("file", ["thesis.tex", "maps/cmb.fits", "run.zarr/zarr.json"])
def test_a_folder_that_is_not_ours_is_left_alone(toy, tmp_path, command, file):
    (tmp_path / "out" / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / "out" / file).write_text("{}")
    before = contents(tmp_path / "out")
    for arguments in (["separate", toy.files(tmp_path)], ["demo"]):
        status, _, error = command(*arguments, "--out", tmp_path / "out")
        assert status == 2 and "left alone" in error and contents(tmp_path / "out") == before
