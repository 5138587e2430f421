"""A real scheduler, workers and S3 server, all on loopback."""

import subprocess
import sys
import time
from contextlib import nullcontext

import dask.array as da
import fsspec
import healpy as hp
import numpy as np
import pytest
import slurm
from distributed import Client
from moto.server import ThreadedMotoServer
from toy import Toy, assert_same, latitude, write

import daskmem
from daskmem import separation
from daskmem.io.folder import Folder
from daskmem.io.lock import locked


@pytest.fixture(scope="module")
def s3():
    """Credentials and the endpoint, as environment variables for this process and its children."""
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    settings = {
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
    }
    settings |= {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            patch.setenv(name, value)
        fsspec.filesystem("s3").mkdir("bucket")
        yield
    server.stop()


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


def test_a_cluster_gives_the_local_result(cluster, job, command, tmp_path):
    status, _, progress = command(
        "separate", job[0], "--out", tmp_path, "--scheduler", cluster[0].scheduler.address
    )
    assert status == 0 and (tmp_path / "report.html").exists()
    assert_same(daskmem.Result(tmp_path), job[1], 1e-8)
    assert int(progress.split("transforms: ")[1].split()[0]) > 20 * 4


def test_the_current_client_is_used_and_takes_arrays(cluster, toy, reference, tmp_path):
    client = cluster[0]
    before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    with client.as_current():
        result = daskmem.separate(
            toy.run_with(0, map=client.persist(da.from_array(toy.maps[0], 1000))), tmp_path, report=False
        )
    assert_same(result, reference, 1e-8)
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > before + 100


def test_the_store_may_be_on_s3(s3, toy, reference, tmp_path):
    run, url = toy.files(tmp_path), "s3://bucket/first"
    assert_same(daskmem.separate(run, url, report=False), reference)
    fs = fsspec.filesystem("s3", use_listings_cache=False)
    fs.get_file(f"{url}/maps/cmb.fits", tmp_path / "cmb.fits")
    np.testing.assert_allclose(hp.read_map(tmp_path / "cmb.fits"), reference.map("cmb"), atol=1e-7)
    fs.rm_file(f"{url}/run.zarr/solution/T/c.0.0")
    result = daskmem.separate(run, url, report=False)
    assert_same(result, reference)
    assert "transforms" in result._run["reused"] and "solve" not in result._run["reused"]
    with locked(Folder.at(url)), pytest.raises(daskmem.InputError, match="in use"):
        daskmem.separate(run, url)
    fs.pipe("bucket/theirs/data.txt", b"mine")
    with pytest.raises(daskmem.InputError, match="left alone"):
        daskmem.separate(run, "s3://bucket/theirs")


def test_workers_write_to_s3(cluster, tmp_path):
    run = Toy(4, 8).files(tmp_path)
    assert_same(
        daskmem.separate(run, "s3://bucket/second", scheduler=cluster[0], report=False),
        daskmem.separate(run),
        1e-8,
    )


def test_a_killed_worker_changes_nothing(cluster, job, tmp_path, monkeypatch):
    client, (victim, _) = cluster

    def progress(stage, done, count, remark):
        if stage == "transforms" and 2 * done > count and victim.poll() is None:
            victim.kill()
            time.sleep(0.2)

    monkeypatch.setattr(separation, "progress_bars", lambda shown: nullcontext(progress))
    assert_same(daskmem.separate(job[0], tmp_path, scheduler=client, report=False), job[1], 1e-8)
    assert victim.poll() is not None and not (tmp_path / "run.zarr/scratch").exists()


def test_the_slurm_launcher_writes_a_job_script(capsys):
    slurm.main(
        ["run.toml", "--out", "out", "--queue", "short", "--cores", "8", "--host", "127.0.0.1", "--dry-run"]
    )
    script = capsys.readouterr().out
    assert "#SBATCH -p short" in script and "--nthreads 8" in script and "127.0.0.1" in script
