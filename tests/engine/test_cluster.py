"""A real scheduler, workers and S3 server, all on loopback."""

import subprocess
import sys
import time
from contextlib import nullcontext

import dask.array as da
import numpy as np
import pytest
from distributed import Client
from gridded_toy import GriddedToy, whole_sky
from polar_toy import PolarToy, assert_same_polarisation
from toy import Toy, assert_same, assert_same_under_priors, latitude, write

import daskmem
from daskmem.api import separation
from daskmem.engine.plan import Plan
from daskmem.stages import budget


@pytest.fixture(scope="module")
def cluster(s3, tmp_path_factory):
    """A client, and the two worker processes."""
    folder, processes = tmp_path_factory.mktemp("cluster"), []

    def start(*arguments):
        common = [
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            "--scheduler-file",
            "at.json",
        ]
        processes.append(
            subprocess.Popen(
                [sys.executable, "-m", "dask", *arguments, *common], cwd=folder, stderr=subprocess.DEVNULL
            )
        )

    try:
        start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--nthreads", "1", "--no-nanny", "--memory-limit", "2GB")
        with Client(scheduler_file=str(folder / "at.json"), timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            yield client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    write(folder / "mask.fits", latitude(32) > 10)
    run = Toy(32, 48).files(folder, mask="mask.fits", solver={"coupled_iterations": 1})
    return run, daskmem.separate(run, scheduler="threads")


def test_local_priors_on_a_cluster(cluster, toy):
    run = toy.run(solver={"priors": "local"}, mask=latitude(toy.nside) > 10)
    assert_same_under_priors(daskmem.separate(run, scheduler=cluster[0]), daskmem.separate(run))


def test_a_joint_survey_with_a_car_patch_on_a_cluster(cluster, tmp_path):
    sky = GriddedToy(tmp_path)
    patch = sky.saved(sky.enmap(2, whole_sky())[0, 25:85], "patch")
    run = sky.run({2: patch}, coverage="each", stokes="I", calibration="given", local={"bands": [30]})
    assert_same_under_priors(daskmem.separate(run, scheduler=cluster[0]), daskmem.separate(run))


def test_splits_and_other_maps_on_a_cluster(cluster, tmp_path):
    sky, other = Toy(16, 24), Toy(16, 24, seed=1)
    halves = [
        sky.channel(i, map=None, variance=None, splits=[sky.maps[i], sky.maps[i] + other.variance[i] % 1])
        for i in range(2)
    ]
    run = sky.run(
        channels=[*halves, sky.channel(3)], components=[], calibration="given", local={"bands": [12]}
    )
    expected, result = daskmem.separate(run), daskmem.separate(run, scheduler=cluster[0])
    np.testing.assert_allclose(result.half_difference("cmb"), expected.half_difference("cmb"), atol=1e-6)
    sets = [{sky.names[i]: k * other.maps[i] for i in (0, 1, 3)} for k in (1, 2, 3)]
    for there, here in zip(
        daskmem.apply(expected, sets, scheduler=cluster[0]), daskmem.apply(expected, sets), strict=True
    ):
        np.testing.assert_allclose(there.map("cmb"), here.map("cmb"), rtol=0, atol=5e-5)


def test_a_cluster_gives_the_local_result(cluster, job, command, tmp_path):
    status, _, progress = command(
        "separate", job[0], "--out", tmp_path, "--scheduler", cluster[0].scheduler.address
    )
    assert status == 0 and (tmp_path / "report.html").exists()
    assert_same(daskmem.Result(tmp_path), job[1])
    # The log counts the tapered transforms, which come first. Each channel's is in many blocks.
    assert int(progress.split("transforms: ")[1].split()[0]) > 10 * 4


@pytest.mark.parametrize("keys", [{}, {"subtract": "dipole"}])
def test_a_small_cluster_takes_a_channel_as_one_task(cluster, toy, tmp_path, monkeypatch, keys):
    run, counts = toy.files(tmp_path, **keys), {}
    expected = daskmem.separate(run, scheduler="threads")
    monkeypatch.setattr(budget, "_CHANNELS_A_THREAD", 2)
    monkeypatch.setattr(budget, "_whole_plan", lambda *_, **__: Plan(2, 1024, 64, False, 16, 16))
    progress = nullcontext(lambda stage, done, count, remark: counts.update({stage: count}))
    monkeypatch.setattr(separation, "progress_bars", lambda shown: progress)
    assert_same(daskmem.separate(run, scheduler=cluster[0]), expected)
    assert [counts[stage] for stage in ("check", "maps", "ring sums", "transforms")] == [4] * 4


def test_a_cluster_cleans_locally_as_threads_do(cluster, toy):
    run = toy.run(components=[], mask=latitude(16) > 10)
    assert_same(daskmem.separate(run, scheduler=cluster[0]), daskmem.separate(run), 3e-6)


def test_a_cluster_gives_the_local_polarisation(cluster):
    run = PolarToy(16, 24).run("IQU", mask_p=latitude(16) > 10)
    assert_same_polarisation(daskmem.separate(run, scheduler=cluster[0]), daskmem.separate(run))


@pytest.mark.quick
def test_the_current_client_is_used_and_takes_arrays(cluster, toy, reference, tmp_path):
    client = cluster[0]
    before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    with client.as_current():
        result = daskmem.separate(
            toy.run_with(0, map=client.persist(da.from_array(toy.maps[0], 1000))), tmp_path, report=False
        )
    assert_same(result, reference)
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > before + 100


def test_workers_write_to_s3(cluster, tmp_path):
    run = Toy(4, 8).files(tmp_path)
    assert_same(
        daskmem.separate(run, "s3://bucket/second", scheduler=cluster[0], report=False),
        daskmem.separate(run),
    )


def test_a_killed_worker_changes_nothing(cluster, job, tmp_path, monkeypatch):
    client, (victim, _) = cluster

    def progress(stage, done, count, remark):
        if stage == "transforms" and 2 * done > count and victim.poll() is None:
            victim.kill()
            time.sleep(0.2)

    monkeypatch.setattr(separation, "progress_bars", lambda shown: nullcontext(progress))
    assert_same(daskmem.separate(job[0], tmp_path, scheduler=client, report=False), job[1])
    assert victim.poll() is not None and not (tmp_path / "run.zarr/scratch").exists()


def test_bandpowers_and_r_are_the_same_on_a_cluster(cluster):
    run = PolarToy(16, 32).run("IQU", mask=latitude(16) > 10, spectra={"mask": latitude(16) > 20}, tensors={})
    there, here = daskmem.separate(run, scheduler=cluster[0]), daskmem.separate(run)
    assert there.fitted["r"]["value"] == pytest.approx(
        here.fitted["r"]["value"], abs=1e-4 * here.fitted["r"]["sigma"]
    )
    found, expected = (own.bandpowers("cmb", ["TT", "BB"]) for own in (there, here))
    assert np.abs((found.values - expected.values) / expected.sigma).max() < 1e-5
