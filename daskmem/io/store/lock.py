"""One run at a time in a folder, on any disk or object store. It needs neither flock nor agreeing clocks.

A run writes a claim under a name of its own, and then looks for others. Of two that start together, at
least one sees the other and steps back. The holder keeps renewing its claim. One that is not renewed
lapses, and whoever takes over removes it, which is how a holder that was cut off learns of its loss.
"""

import json
import os
import random
import socket
import threading
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from daskmem.base.errors import InputError, Notice
from daskmem.io.store.folder import Folder

LOCK_NAME = ".daskmem.lock"  # each claim's name begins with this
_RENEW_SECONDS, _EXPIRE_SECONDS = 5.0, 60.0
_claims_of_this_process: set[str] = set()


class _Rival(NamedTuple):
    name: str
    claim: dict[str, Any]
    alive: bool | None  # None if only time can tell


class Lease:
    def __init__(self, folder: Folder) -> None:
        self._folder, self._name = folder, f"{LOCK_NAME}.{uuid.uuid4().hex}"
        self._renewed, self._lost, self._renewing = 0.0, False, threading.Lock()

    def confirm(self, thorough: bool = False) -> None:
        """Raise unless the folder is still ours. Call it before each change to what other runs read.

        Someone may have emptied the folder. On an object store, only `thorough` spends a request to see.
        """
        if thorough or self._folder.is_local:
            with self._renewing:  # on some file systems a file is absent for a moment as it is replaced
                self._lost |= not self._folder.exists(self._name)
        if time.time() - self._renewed > _EXPIRE_SECONDS / 2:
            self.renew()
        if self._lost:
            raise InputError(
                f"this run lost its lock on {self._folder.address}, and has stopped: the lock was "
                "removed, or another run took over while this one was suspended or cut off"
            )

    def acquire(self) -> None:
        _claims_of_this_process.add(self._name)
        first_seen: dict[str, dict[str, Any]] = {}
        while True:
            started = time.time()
            self._write(held=False)
            rivals = self._rivals()
            if not (living := [rival for rival in rivals if rival.alive is not False]):
                break
            self._folder.remove_files([self._name])
            holders = [rival for rival in living if rival.claim.get("held", True)]
            for name, claim, alive in holders:
                if alive or first_seen.get(name, claim) != claim:
                    raise InputError(
                        f"{self._folder.address} is in use by another run ({_owner(claim)}); "
                        "wait for it, or choose another folder"
                    )
                if name not in first_seen:
                    first_seen[name] = claim
                    warnings.warn(
                        f"{self._folder.address} is locked by {_owner(claim)}; waiting up to "
                        f"{_EXPIRE_SECONDS:g} s to see whether that run is still alive",
                        Notice,
                        stacklevel=1,
                    )
            pause = _RENEW_SECONDS / 4 if holders else 4 * (time.time() - started) + 0.02
            time.sleep(pause * random.SystemRandom().random())
        self._folder.remove_files([rival.name for rival in rivals])
        self._write(held=True)
        self._renewed = started

    def renew(self) -> None:
        with self._renewing:
            started = time.time()
            if self._lost or self._folder.read(self._name) is None:
                self._lost = True
                return
            self._write(held=True)
            overdue = time.time() - self._renewed > _EXPIRE_SECONDS / 2
            if overdue and any(rival.alive is not False for rival in self._rivals()):
                self._lost = True
                self._folder.remove_files([self._name])
            self._renewed = started

    def release(self) -> None:
        _claims_of_this_process.discard(self._name)
        with suppress(Exception):  # then it lapses
            self._folder.remove_files([self._name])

    def _write(self, held: bool) -> None:
        claim = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "process_table": _process_table(),
            "started": _start_of(psutil.Process()),
            "folder": self._folder.address,
            "held": held,
            "time": time.time(),
        }
        self._folder.write(self._name, json.dumps(claim).encode())

    def _rivals(self) -> list[_Rival]:
        rivals = []
        for name in self._folder.names():
            if name.startswith(f"{LOCK_NAME}.") and name != self._name:
                with suppress(FileNotFoundError):  # it has just left
                    claim = self._read(name)
                    rivals.append(_Rival(name, claim, self._is_alive(name, claim)))
        return rivals

    def _read(self, name: str) -> dict[str, Any]:
        try:
            return dict(json.loads(self._folder.fs.cat_file(self._folder.path(name))))
        except (ValueError, TypeError):
            return {}

    def _is_alive(self, name: str, claim: dict[str, Any]) -> bool | None:
        here = claim.get("process_table") == _process_table() and claim.get("folder") == self._folder.address
        if here and claim["pid"] == os.getpid():
            return name in _claims_of_this_process
        if here:
            try:
                process = psutil.Process(claim["pid"])
                if _start_of(process) != claim["started"] or process.status() == psutil.STATUS_ZOMBIE:
                    return False
                if process.status() == psutil.STATUS_STOPPED:
                    return True
            except psutil.NoSuchProcess:
                return False
            except psutil.AccessDenied:
                here = False
        if self._age(name, claim) > _EXPIRE_SECONDS:
            return False
        return here or None

    def _age(self, name: str, claim: dict[str, Any]) -> float:
        """By the store's own clock, on which our claim was written just now."""
        try:
            theirs, ours = (self._folder.fs.modified(self._folder.path(n)) for n in (name, self._name))
        except NotImplementedError:
            return float(time.time() - claim.get("time", 0))
        return float((ours - theirs).total_seconds())


@contextmanager
def locked(folder: Folder) -> Iterator[Lease]:
    lease, finished = Lease(folder), threading.Event()

    def keep_renewing() -> None:
        while not finished.wait(_RENEW_SECONDS):
            with suppress(Exception):  # each client library has errors of its own; `confirm` raises them
                lease.renew()

    renewer = threading.Thread(target=keep_renewing, daemon=True)
    try:
        lease.acquire()
        renewer.start()
        yield lease
    finally:
        finished.set()
        if renewer.is_alive():
            renewer.join()
        lease.release()


def _owner(claim: dict[str, Any]) -> str:
    return f"process {claim.get('pid', '?')} on {claim.get('host', 'an unknown host')}"


def _start_of(process: psutil.Process) -> float:
    """Tells a process from a later one with its id. Linux's count of ticks does not move with the clock."""
    try:
        return float(Path(f"/proc/{process.pid}/stat").read_bytes().rpartition(b")")[2].split()[19])
    except OSError:
        return float(process.create_time())


def _process_table() -> str:
    """Equal where a process id means the same. Containers can share a host name and not their ids."""
    parts = [socket.gethostname()]
    with suppress(OSError):
        parts += [
            Path("/proc/sys/kernel/random/boot_id").read_text(),
            str(Path("/proc/self/ns/pid").readlink()),
        ]
    return " ".join(part.strip() for part in parts)
