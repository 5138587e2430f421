import errno
import fcntl
import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import pytest
from toy import assert_same, contents, wait_until

import daskmem
from daskmem.api import separation
from daskmem.io.store import lock
from daskmem.io.store.folder import Folder
from daskmem.io.store.lock import locked


@pytest.fixture(params=["disk", "s3"])
def folder(request, tmp_path):
    if request.param == "s3":
        request.getfixturevalue("s3")
    return Folder.at(tmp_path if request.param == "disk" else f"s3://bucket/{tmp_path.name}")


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(lock, "_RENEW_SECONDS", 0.1)
    monkeypatch.setattr(lock, "_EXPIRE_SECONDS", 2.0)


def as_another_host(monkeypatch):
    """Each claim now looks foreign to every other."""
    monkeypatch.setattr(lock, "_process_table", lambda: os.urandom(8).hex())


def test_of_runs_that_start_together_exactly_one_wins(folder):
    def contend(place, start, finish, delay):
        start.wait()
        time.sleep(delay)
        try:
            with locked(place):
                finish.wait(60)
                return True
        except daskmem.InputError:
            finish.wait(60)
            return False

    with ThreadPoolExecutor(3) as pool:
        for trial in range(20):
            shared = folder / str(trial), threading.Barrier(3), threading.Barrier(3)
            runs = [pool.submit(contend, *shared, 0.001 * trial * i) for i in range(3)]
            assert sum(run.result() for run in runs) == 1 and shared[0].names() == []


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, 524])
def test_no_flock_is_needed(toy, reference, tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    for module, name in ((fcntl, "flock"), (fcntl, "lockf"), (os, "link")):
        monkeypatch.setattr(module, name, refuse)
    assert_same(daskmem.separate(toy.run(), tmp_path, report=False), reference)
    with locked(Folder.at(tmp_path)), pytest.raises(daskmem.InputError, match="in use"):
        daskmem.separate(toy.run(), tmp_path)


def test_a_run_on_another_host_is_refused_while_it_renews(folder, quick, monkeypatch):
    as_another_host(monkeypatch)
    with locked(folder), pytest.raises(daskmem.InputError, match="in use"), locked(folder):
        pass


@pytest.mark.parametrize("claim", [json.dumps({"host": "far", "time": 4e9}), "", "[1]"])
def test_a_dead_run_on_another_host_is_waited_out_whatever_its_clock(folder, quick, claim):
    folder.write(f"{lock.LOCK_NAME}.dead", claim.encode())
    with pytest.warns(daskmem.Notice, match="waiting up to 2 s"), locked(folder):
        assert len(folder.names()) == 1 and f"{lock.LOCK_NAME}.dead" not in folder.names()


def test_renewal_outlasts_an_outage(folder, quick, monkeypatch):
    as_another_host(monkeypatch)
    failures = []

    def unreachable(*_):
        failures.append(time.time())
        raise RuntimeError("as botocore's errors, this is no OSError")

    with locked(folder) as lease:
        with monkeypatch.context() as outage:
            outage.setattr(Folder, "write", unreachable)
            wait_until(lambda: failures and failures[-1] - failures[0] > 2.5)
            with pytest.raises(RuntimeError):
                lease.confirm()
        wait_until(lambda: lease._renewed > failures[-1])
        with pytest.raises(daskmem.InputError, match="in use"), locked(folder):
            pass
        lease.confirm()


def test_a_holder_that_was_cut_off_learns_of_it_and_leaves_the_next_claim(folder, quick, monkeypatch):
    as_another_host(monkeypatch)
    (first := lock.Lease(folder)).acquire()
    with locked(folder) as second:
        with pytest.raises(daskmem.InputError, match="lost its lock"):
            first.confirm()
        first.release()
        second.renew()
        second.confirm()
        assert len(folder.names()) == 1


def test_a_run_that_lost_its_lock_changes_nothing_more(toy, tmp_path, quick, monkeypatch):
    as_another_host(monkeypatch)
    monkeypatch.setattr(lock, "_RENEW_SECONDS", 3.0)
    other, after = toy.run(subtract="dipole"), {}

    def suspend(stage, done, count, remark):
        if stage == "solve" and done == count - 1 and not after:
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(separation, "progress_bars", lambda shown: nullcontext(lambda *_: None))
                patch.setattr(lock.Lease, "_age", lambda *_: 1e3)
                daskmem.separate(other, tmp_path, report=False)
            after.update(contents(tmp_path))
            time.sleep(1.1)

    monkeypatch.setattr(separation, "progress_bars", lambda shown: nullcontext(suspend))
    with pytest.raises(daskmem.InputError, match="lost its lock"):
        daskmem.separate(toy.run(), tmp_path, report=False)
    assert contents(Path(tmp_path)) == after


def test_a_run_stops_at_once_if_its_folder_is_emptied(folder):
    with locked(folder) as lease, pytest.raises(daskmem.InputError, match="lost its lock"):
        folder.remove_files(folder.names())
        lease.confirm(thorough=True)
