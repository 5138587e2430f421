"""An output folder, on a disk or at an fsspec URL."""

import io
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import fsspec

from daskmem.errors import InputError

PARTIAL_SUFFIX = ".partial"


@dataclass(frozen=True)
class Folder:
    """Only the address is held, so it is cheap to send to a worker. Names are relative, with slashes."""

    address: str

    @classmethod
    def at(cls, where: str | os.PathLike[str]) -> "Folder":
        text = os.fspath(where).removeprefix("file://")
        if "://" not in text:
            return cls(str(Path(text).expanduser().resolve()))
        try:
            fsspec.get_filesystem_class(text.split("://")[0])
        except (ImportError, ValueError) as error:
            raise InputError(f"{text} cannot be used: {error}") from None
        return cls(text.rstrip("/"))

    @property
    def is_local(self) -> bool:
        return "://" not in self.address

    @property
    def fs(self) -> Any:
        if self.is_local:
            return fsspec.filesystem("file")
        # Other processes write here too, so a remembered listing would be wrong.
        return fsspec.filesystem(self.address.split("://")[0], use_listings_cache=False)

    def __truediv__(self, name: str) -> "Folder":
        return Folder(f"{self.address}/{name}")

    def path(self, name: str = "") -> str:
        return f"{self.address}/{name}" if name else self.address

    def names(self, name: str = "") -> list[str]:
        return list(self.sizes(name))

    def sizes(self, name: str = "") -> dict[str, int]:
        """The size in bytes of each entry directly inside; nothing if there is no such folder."""
        try:
            entries = self.fs.ls(self.path(name), detail=True)
        except FileNotFoundError:
            return {}
        return {entry["name"].rstrip("/").rpartition("/")[2]: entry["size"] for entry in entries}

    def size(self, name: str) -> int | None:
        try:
            return int(self.fs.size(self.path(name)))
        except FileNotFoundError:
            return None

    def used_bytes(self) -> int:
        return int(self.fs.du(self.address)) if self.names() else 0

    def free_bytes(self) -> int | None:
        """Room on the disk that holds, or will hold, the folder; None if that cannot be known."""
        if not self.is_local:
            return None
        here = Path(self.address)
        return shutil.disk_usage(next(path for path in (here, *here.parents) if path.exists())).free

    def read(self, name: str) -> bytes | None:
        try:
            return bytes(self.fs.cat_file(self.path(name)))
        except (FileNotFoundError, NotADirectoryError):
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

    def remove(self, name: str) -> None:
        """Remove a file, or a folder with all in it, if it is there."""
        path = self.path(name)
        with suppress(FileNotFoundError):
            if not self.fs.isdir(path):
                self.fs.rm_file(path)
            elif self.is_local:
                shutil.rmtree(path)
            else:
                self.fs.rm(path, recursive=True)

    @contextmanager
    def writing(self, name: str) -> Iterator[IO[bytes]]:
        """A file that appears whole when the block ends, or not at all."""
        if not self.is_local:
            upload = self.fs.open(self.path(name), "wb", autocommit=False, block_size=2**24)
            try:
                with upload:
                    yield upload
            except BaseException:
                upload.discard()
                raise
            upload.commit()
            return
        target = Path(self.path(name))
        if not target.parent.is_dir():
            target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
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
