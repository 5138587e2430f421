"""One run at a time in a folder. A lock never outlives its holder for long, however that ends."""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock
import psutil

from daskmem.errors import InputError
from daskmem.io.folder import Folder

LOCK_NAME = ".daskmem.lock"
_RENEW_SECONDS, _EXPIRE_SECONDS = 20, 120


@contextmanager
def locked(folder: Folder) -> Iterator[None]:
    with (_file_lock if folder.is_local else _lease)(folder):
        yield


def _in_use(folder: Folder) -> InputError:
    return InputError(f"{folder.address} is in use by another run; wait for it, or choose another folder")


@contextmanager
def _file_lock(folder: Folder) -> Iterator[None]:
    lock = filelock.FileLock(folder.path(LOCK_NAME))
    try:
        Path(folder.address).mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise _in_use(folder) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _lease(folder: Folder) -> Iterator[None]:
    """Object stores have no locks, so the holder keeps renewing a small object."""
    me = {"host": socket.gethostname(), "pid": os.getpid(), "token": uuid.uuid4().hex}

    def holder() -> dict:
        return json.loads(folder.read(LOCK_NAME) or "{}")

    def renew() -> None:
        folder.write(LOCK_NAME, json.dumps({**me, "time": time.time()}).encode())

    def keep_renewing() -> None:
        while not finished.wait(_RENEW_SECONDS):
            with suppress(OSError):
                renew()

    if other := holder():
        dead = other["host"] == me["host"] and not psutil.pid_exists(other["pid"])
        if not dead and time.time() - other["time"] < _EXPIRE_SECONDS:
            raise _in_use(folder)
    renew()
    if holder().get("token") != me["token"]:
        raise _in_use(folder)
    finished = threading.Event()
    renewer = threading.Thread(target=keep_renewing, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        finished.set()
        renewer.join()
        folder.remove(LOCK_NAME)
