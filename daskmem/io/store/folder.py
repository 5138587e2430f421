"""An output folder: on a disk, at an fsspec URL, or inside a zip file."""

import errno
import glob
import io
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

import fsspec

from daskmem.base.errors import InputError

PARTIAL = re.compile(r"\.[0-9a-f]{32}\.partial")  # the name of a file while it is being written
_REQUESTS_AT_ONCE = 16
_DISK = fsspec.filesystem("file")


@dataclass(frozen=True)
class Folder:
    """Only the address is held, so it is cheap to send to a worker.

    Names are relative, with slashes, and never patterns. `archive` is the zip file with which the address
    begins, if any; such a folder is only read.
    """

    address: str
    archive: str = ""

    @classmethod
    def at(cls, where: str | os.PathLike[str]) -> "Folder":
        text = os.fspath(where)
        if local := re.fullmatch(r"(?s)(?:file|local)://(?:localhost(?=/))?(.*)", text):
            if not local[1].startswith(("/", "~", ".")) and "/" in local[1].rstrip("/"):
                raise InputError(f"{text} names a host; write a plain path, or file:///path")
            text = local[1]
        if "://" not in text:
            return cls(str(Path(text).expanduser().resolve()))
        protocol, _, rest = text.partition("://")
        try:
            filesystem = fsspec.get_filesystem_class(protocol)
            has_host = "host" in filesystem._get_kwargs_from_urls(text)
        except (ImportError, ValueError) as error:
            raise InputError(f"{text} cannot be used: {error}") from None
        if has_host or (protocol not in ("http", "https") and re.match(r"[^/]*[:@]", rest)):
            raise InputError(
                f"a {protocol}:// URL with a host, port or user cannot be used. Give a folder, or a URL such "
                "as s3://bucket/run with the server in AWS_ENDPOINT_URL"
            )
        return cls(text.rstrip("/"))

    def fingerprint(self) -> Any:
        raise TypeError("a folder's address does not stand for its content, so it cannot be part of a key")

    @property
    def is_local(self) -> bool:
        return "://" not in self.address and not self.archive

    @property
    def fs(self) -> Any:
        if self.archive:
            return _zip_file(self.archive, Path(self.archive).stat().st_ctime_ns)
        if self.is_local:
            return _DISK
        # Other processes write here too, so a remembered listing would be wrong.
        return fsspec.filesystem(self.address.split("://")[0], use_listings_cache=False)

    def __truediv__(self, name: str) -> "Folder":
        return replace(self, address=self.path(name))

    def path(self, name: str = "") -> str:
        return f"{self.address}/{name}" if name else self.address

    def fs_path(self, name: str = "") -> str:
        """As `fs` wants it."""
        return self.path(name)[len(self.archive) + 1 :] if self.archive else self.path(name)

    def names(self, name: str = "") -> list[str]:
        return list(self.sizes(name))

    def sizes(self, name: str = "") -> dict[str, int]:
        """The size in bytes of each entry directly inside; nothing if there is no such folder."""
        fs, path = self.fs, self.fs_path(name)
        try:
            entries = fs.ls(path, detail=True)
        except (FileNotFoundError, NotADirectoryError):
            return {}
        itself = fs._strip_protocol(path).strip("/")  # listed if it is a file, or has a marker object
        return {
            entry["name"].rstrip("/").rpartition("/")[2]: entry["size"]
            for entry in entries
            if entry["name"].strip("/") != itself
        }

    def exists(self, name: str) -> bool:
        return os.path.lexists(self.path(name)) if self.is_local else bool(self.fs.exists(self.fs_path(name)))

    def size(self, name: str) -> int | None:
        try:
            return int(self.fs.size(self.fs_path(name)))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def used_bytes(self) -> int:
        """Of a local folder. What cannot be entered, such as lost+found, does not count."""
        paths = (Path(folder, name) for folder, _, names in os.walk(self.address) for name in names)
        return sum(path.lstat().st_size for path in paths)

    def free_bytes(self) -> int | None:
        """Room on the disk that holds, or will hold, the folder; None if that cannot be known."""
        if not self.is_local:
            return None
        here = Path(self.address)
        return shutil.disk_usage(next(path for path in (here, *here.parents) if path.exists())).free

    def read(self, name: str, start: int | None = None) -> bytes | None:
        try:
            if not self.is_local:
                return bytes(self.fs.cat_file(self.fs_path(name), start=start))
            with Path(self.path(name)).open("rb", buffering=0) as file:  # a run reads thousands of small ones
                file.seek(start or 0)
                return file.read()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, KeyError):  # the last is a zip's
            return None

    def read_into(self, name: str, buffer: memoryview) -> bytes | None:
        """Fill `buffer` from the start of a file, and return the rest. None if it is missing or too short."""
        try:
            with (
                Path(self.path(name)).open("rb")
                if self.is_local
                else io.BytesIO(self.read(name) or b"") as file
            ):
                return file.read() if file.readinto(buffer) == len(buffer) else None
        except FileNotFoundError:
            return None

    def each(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Several at a time, if every call waits for a server."""
        if "://" not in self.address or len(items) < 2:
            return [function(item) for item in items]
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            return list(pool.map(function, items))

    def create(self) -> None:
        """Object stores need no folders."""
        if self.is_local:
            Path(self.address).mkdir(parents=True, exist_ok=True)

    @contextmanager
    def writing(self, name: str, create: bool = True) -> Iterator[IO[bytes]]:
        """A file that appears whole when the block ends, or not at all. `create` makes its folder too."""
        if not self.is_local:
            upload = self.fs.open(self.path(name), "wb", block_size=2**24)  # a smaller file is one request
            try:
                yield upload
            except BaseException:
                upload.discard()
                if isinstance(upload, fsspec.spec.AbstractBufferedFile):
                    upload.closed = True  # or it would be sent when it is collected
                raise
            upload.close()
            return
        target = Path(self.path(name))
        if create:
            target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            with partial.open("wb") as file:
                yield file
            partial.replace(target)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise

    def write(self, name: str, content: bytes) -> None:
        with self.writing(name) as file:
            file.write(content)

    def move(self, name: str, folder: "Folder", new_name: str) -> None:
        """Move a file, or a folder's files, within one file system. Other files at the target stay."""
        if not self.is_local:
            source = self.fs._strip_protocol(self.path(name))
            if not (paths := self._files_under(name)):
                raise FileNotFoundError(errno.ENOENT, "nothing to move", self.path(name))
            fs, target = self.fs, folder.path(new_name)
            self.each(lambda path: fs.cp_file(path, target + path[len(source) :]), paths)
            self._remove_objects(paths)
            return
        old, new = Path(self.path(name)), Path(folder.path(new_name))
        new.parent.mkdir(parents=True, exist_ok=True)
        try:
            old.replace(new)
        except OSError as error:
            if old.is_dir():
                for entry in self.names(name):
                    self.move(f"{name}/{entry}", folder, f"{new_name}/{entry}")
            elif error.errno == errno.EXDEV:  # part of the folder is a link to another disk
                with old.open("rb") as content, folder.writing(new_name) as file:
                    shutil.copyfileobj(content, file)
            else:
                raise
            self.remove(name)

    def remove(self, name: str) -> None:
        """Remove a file, or a folder with all in it, if it is there."""
        path = Path(self.path(name))
        if not self.is_local:
            self._remove_objects(self._files_under(name))
        elif path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            self.remove_files([name])

    def remove_files(self, names: Sequence[str]) -> None:
        if not self.is_local:
            return self._remove_objects([self.path(name) for name in names])
        for name in names:
            with suppress(FileNotFoundError, NotADirectoryError):
                Path(self.path(name)).unlink()

    def remove_if_empty(self, name: str = "") -> None:
        if self.is_local:
            with suppress(OSError):
                Path(self.path(name)).rmdir()

    def _files_under(self, name: str) -> list[str]:
        return [path for path in self.fs.find(self.path(name)) if not path.endswith("/")]

    def _remove_objects(self, paths: list[str]) -> None:
        fs = self.fs

        def remove(path: str) -> None:
            with suppress(FileNotFoundError):
                fs.rm_file(path)

        # fs.rm takes many in a request, but would read [, * and ? as a pattern.
        if len(paths) > 1 and not any(map(glob.has_magic, paths)):
            with suppress(FileNotFoundError):
                return fs.rm(paths)
        self.each(remove, paths)


@lru_cache(maxsize=4)
def _zip_file(path: str, version: int) -> Any:
    return fsspec.filesystem("zip", fo=Path(path).open("rb"))
