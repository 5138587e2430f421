"""Interrupts, workers with other code, and none at all. Each test has a cluster of its own, on loopback."""

import gzip
import logging
import os
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pytest
import slurm
from distributed import Client, LocalCluster
from distributed.deploy.spec import SpecCluster
from distributed.worker import thread_state
from toy import Toy, assert_same, contents, copy_package, edit, redone, wait_until

import daskmem
from daskmem.api import separation
from daskmem.engine.memory import free_memory
from daskmem.io import unpacking
from daskmem.io.store.folder import Folder


@contextmanager
def cluster_of(workers):
    """In this process, so that its tasks can be patched."""
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    options |= {"worker_dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=2, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def worker_from(folder, client):
    command = [sys.executable, "-m", "dask", "worker", client.scheduler.address, "--host", "127.0.0.1"]
    command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--no-nanny", "--nthreads", "1"]
    environment = {**os.environ, "PYTHONPATH": str(folder)}
    process = subprocess.Popen(command, cwd=folder, env=environment, stderr=subprocess.DEVNULL)
    try:
        count = len(client.nthreads())
        wait_until(lambda: len(client.nthreads()) > count)
        yield
    finally:
        process.kill()
        process.wait()


def at_stage(monkeypatch, name, action):
    """Once, as that stage begins."""
    actions = [action]

    def progress(stage, done, count, remark):
        if stage == name and actions:
            actions.pop()()

    monkeypatch.setattr(separation, "progress_bars", lambda shown: nullcontext(progress))


@pytest.fixture
def ctrl_c():
    """A shell's background jobs begin with it ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield partial(signal.raise_signal, signal.SIGINT)
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("task", ["write_modes", "solve", "write"], ids=["transforms", "solve", "files"])
def test_a_task_of_an_interrupted_run_cannot_touch_the_next(tmp_path, monkeypatch, task, capsys, ctrl_c):
    toy, writing = Toy(4, 8), Folder.writing
    first, go, done = threading.Lock(), threading.Event(), threading.Event()

    @contextmanager
    def late(folder, name, **options):
        by_that_task = getattr(thread_state, "key", "").startswith(f"{task}-")
        if is_late := by_that_task and first.acquire(blocking=False):
            ctrl_c()
            go.wait(90)
        try:
            with writing(folder, name, **options) as file:
                yield file
        finally:
            if is_late:
                done.set()

    monkeypatch.setattr(Folder, "writing", late)
    changed = toy.run(channels=[toy.channel(i, map=1.5 * toy.maps[i]) for i in range(4)])
    with cluster_of(1) as client:
        with pytest.raises(KeyboardInterrupt):
            daskmem.separate(toy.run(), tmp_path, scheduler=client, report=False)
        daskmem.separate(changed, tmp_path, scheduler=client, report=False)
        before = contents(tmp_path)
        go.set()
        assert done.wait(90) and contents(tmp_path) == before
    assert "the same command resumes" in capsys.readouterr().err
    result = daskmem.separate(changed, tmp_path, report=False)
    assert redone(result) == ["check"]
    assert_same(result, daskmem.separate(changed))


@pytest.mark.parametrize(("stage", "on_cluster"), [("transforms", True), ("check", False), ("files", False)])
def test_ctrl_c_inside_a_finaliser_still_ends_the_run(toy, monkeypatch, ctrl_c, stage, on_cluster):
    class Litter:
        def __del__(self):
            ctrl_c()

    at_stage(monkeypatch, stage, Litter)
    hook = sys.unraisablehook
    with cluster_of(1) if on_cluster else nullcontext("threads") as where, pytest.raises(KeyboardInterrupt):
        daskmem.separate(toy.run(), scheduler=where)
    assert sys.unraisablehook is hook


def test_ctrl_c_promises_no_resuming_where_there_is_none(toy, tmp_path, monkeypatch, capsys):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(Folder, "writing", interrupt)
    for call in (lambda: daskmem.separate(toy.run()), lambda: daskmem.simulate(tmp_path, nside=4)):
        with pytest.raises(KeyboardInterrupt):
            call()
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("difference", "joins"), [("area", "first"), ("area", "later"), ("no engine", "first")]
)
def test_a_worker_with_other_code_is_refused(toy, reference, tmp_path, monkeypatch, difference, joins):
    package, out = copy_package(tmp_path), tmp_path / "out"
    if difference == "no engine":  # as in the first release
        (package / "__init__.py").write_text("")
        (package / "base/provenance.py").unlink()
    else:
        edit(package / "kernels/sphere/rings.py", "np.pi / (3 * nside**2)", "1.1 * np.pi / (3 * nside**2)")
    with cluster_of(1) as client, ExitStack() as stack:

        def join():
            stack.enter_context(worker_from(tmp_path, client))

        if joins == "first":
            join()
        else:
            at_stage(monkeypatch, "transforms", join)
        with pytest.raises(daskmem.InputError, match=r"worker at tcp://127.* does not run the same daskmem"):
            daskmem.separate(toy.run(), out, scheduler=client, report=False)
    assert out.exists() == (joins == "later")
    assert_same(daskmem.separate(toy.run(), out, report=False), reference)


def test_the_lazy_pieces_refuse_other_code_too(tmp_path):
    edit(copy_package(tmp_path) / "version.py", '"0.', '"9.')
    with (
        cluster_of(0) as client,
        worker_from(tmp_path, client),
        pytest.raises(ValueError, match="another daskmem"),
    ):
        daskmem.map_to_alm(np.ones(48), 2).compute(scheduler=client)


def test_when_all_workers_are_gone_the_run_says_so_waits_and_ends(toy, reference, tmp_path, monkeypatch):
    with cluster_of(1) as client:
        nthreads, failures = client.nthreads, [OSError("one lost request")]

        def unreliable():
            if failures and threading.current_thread().daemon:
                raise failures.pop()
            return nthreads()

        monkeypatch.setattr(client, "nthreads", unreliable)
        at_stage(
            monkeypatch, "solve", lambda: (client.cluster.scale(0), wait_until(lambda: not client.nthreads()))
        )
        with (
            pytest.warns(daskmem.Notice, match="all workers are gone; waiting up to 1 s"),
            pytest.raises(daskmem.InputError, match="no workers for 1 s"),
        ):
            daskmem.separate(toy.run(), tmp_path, scheduler=client, report=False, worker_wait=1)
        threading.Timer(2.5, client.cluster.scale, [1]).start()
        with pytest.warns(daskmem.Notice, match="no workers yet"):
            result = daskmem.separate(toy.run(), tmp_path, scheduler=client, report=False)
    assert "transforms" not in redone(result)
    assert_same(result, reference)


def test_gzip_inputs_are_unpacked_once_and_not_kept(toy, reference, tmp_path, monkeypatch):
    run, unpack, copies = toy.files(tmp_path), unpacking._unpack, []
    for path in tmp_path.glob("*.fits"):
        path.write_bytes(gzip.compress(path.read_bytes()))
    monkeypatch.setattr(unpacking, "_unpack", lambda path: copies.append(unpack(path)) or copies[-1])
    assert_same(daskmem.separate(run), reference)
    assert len(copies) == 8 and all(copy.closed for copy in copies)

    with cluster_of(0) as client, worker_from(Path(daskmem.__file__).parents[1], client):
        assert_same(daskmem.separate(run, scheduler=client), reference)
        held = client.run(lambda: len(sys.modules["daskmem.io.unpacking"]._copies))
    assert list(held.values()) == [0]


def test_copies_go_by_themselves_when_no_run_removes_them(tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "_IDLE_SECONDS", 0.1)
    monkeypatch.setattr(unpacking, "_janitor", None)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"content"))
    with unpacking.opened(tmp_path / "a.gz") as file:
        assert file.seek(0) == 0 and file.read() == b"content"
    wait_until(lambda: file.closed)


@pytest.mark.parametrize(
    ("line", "folder", "limit", "usage", "prefix"),
    [
        ("0::/job/step", "job", "memory.max", "memory.current", ""),
        ("0::/host/path", ".", "memory.high", "memory.current", ""),
        (
            "4:cpu,memory:/job/step",
            "cpu,memory/job",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_",
        ),
    ],
)
def test_free_memory_is_a_cgroups_limit_less_what_it_holds(tmp_path, line, folder, limit, usage, prefix):
    files = {limit: "9000", usage: "7000", "memory.stat": f"{prefix}inactive_file 3000\nshmem 500\n"}
    files["step/" + limit] = "max"
    for name, content in files.items():
        (Folder.at(tmp_path) / f"sys/fs/cgroup/{folder}").write(name, content.encode())
    assert free_memory(tmp_path) > 1e6
    Folder.at(tmp_path).write("proc/self/cgroup", f"1:pids:/\n{line}\n".encode())
    assert free_memory(tmp_path) == 5000


def test_the_slurm_launcher_writes_a_job_script(capsys):
    slurm.main(
        ["run.toml", "--out", "out", "--queue", "short", "--cores", "8", "--host", "127.0.0.1", "--dry-run"]
    )
    script = capsys.readouterr().out
    assert "#SBATCH -p short" in script and "--nthreads 8" in script and "127.0.0.1" in script


@pytest.mark.parametrize(
    ("site", "options"),
    [
        ({"interface": "lo"}, []),
        ({"scheduler-options": {"interface": "lo"}}, []),
        ({}, ["--interface", "lo"]),
    ],
)
def test_the_slurm_launcher_listens_on_the_sites_interface(monkeypatch, site, options):
    def stop(cluster, scheduler, **_):
        raise SystemExit(scheduler["options"])

    monkeypatch.setattr(SpecCluster, "__init__", stop)
    with (
        dask.config.set({f"jobqueue.slurm.{k}": v for k, v in site.items()}),
        pytest.raises(SystemExit) as end,
    ):
        slurm.main(["run.toml", "--out", "out", "--dry-run", *options])
    assert end.value.code["interface"] == "lo" and "host" not in end.value.code
