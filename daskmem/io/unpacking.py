"""Plain copies of gzip files, which cannot be entered in the middle.

A copy has no name, so it never outlives its process. A run drops them when it has read its maps, and a
worker whose client has died drops them once they lie idle.
"""

import gzip
import os
import shutil
import tempfile
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from daskmem.base.errors import InputError
from daskmem.io.fits_files import is_gzip

_ALWAYS_KEPT = 6  # enough for the files of the channel at hand
_SHARE_OF_FREE_DISK = 0.1  # for any more
_IDLE_SECONDS = 60.0

_copies: dict[tuple[Path, int], IO[bytes]] = {}  # the last used comes last
_in_use = threading.Lock()  # a copy has one position, so threads take turns
_last_used = 0.0
_janitor: threading.Thread | None = None


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """The file's plain content, to seek in."""
    global _last_used, _janitor
    if not is_gzip(path):
        with path.open("rb") as file:
            yield file
        return
    with _in_use:
        version = path, path.stat().st_ctime_ns
        _copies[version] = _copies.pop(version) if version in _copies else _unpack(path)
        if _janitor is None:
            _janitor = threading.Thread(target=_forget_when_idle, daemon=True)
            _janitor.start()
        try:
            yield _copies[version]
        finally:
            _last_used = time.monotonic()


def forget_unpacked() -> None:
    """Give back the copies' disk space."""
    with _in_use:
        _close_all()


def _unpack(path: Path) -> IO[bytes]:
    room = _SHARE_OF_FREE_DISK * shutil.disk_usage(tempfile.gettempdir()).free
    while len(_copies) >= _ALWAYS_KEPT and sum(copy.seek(0, os.SEEK_END) for copy in _copies.values()) > room:
        _copies.pop(next(iter(_copies))).close()
    copy = tempfile.TemporaryFile()  # noqa: SIM115
    try:
        with gzip.open(path) as file:
            shutil.copyfileobj(file, copy, 2**22)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        copy.close()
        raise InputError(f"{path} is truncated or damaged ({error}); fetch it again") from None
    return copy


def _close_all() -> None:
    while _copies:
        _copies.popitem()[1].close()


def _forget_when_idle() -> None:
    global _janitor
    while True:
        time.sleep(_IDLE_SECONDS / 4)
        with _in_use:
            if time.monotonic() - _last_used > _IDLE_SECONDS:
                _close_all()
                _janitor = None
                return
