"""Reading a run from TOML, and turning one back into plain values."""

import os
import tomllib
from pathlib import Path
from typing import Any

from daskmem.errors import InputError
from daskmem.io.text import read_text
from daskmem.run.model import Run
from daskmem.run.schema import Model


def read_run(path: str | os.PathLike[str]) -> Run:
    """The run in a TOML file. Its paths are taken relative to that file."""
    return anchored(Run(**read_tables(Path(path))), Path(path).absolute().parent)


def read_tables(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"the run file {path} does not exist, or is not a file")
    try:
        return tomllib.loads(read_text(path, strict=True))
    except tomllib.TOMLDecodeError as error:
        hint = (
            "; write paths with / or in 'single quotes'"
            if "scape" in str(error) or "hex" in str(error)
            else ""
        )
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None


def anchored(value: Any, folder: Path) -> Any:
    """The same, with every path made absolute."""
    if isinstance(value, Path):
        return folder / os.path.expanduser(value)  # noqa: PTH111  (Path's version raises on a name like ~old.fits)
    if isinstance(value, tuple):
        return tuple(anchored(item, folder) for item in value)
    if isinstance(value, Model):
        return value.model_copy(
            update={key: anchored(getattr(value, key), folder) for key in value.model_fields_set}
        )
    return value


def plain(value: Any) -> Any:
    """As JSON values, with arrays described and not copied."""
    if isinstance(value, Model):
        return {
            key: plain(item)
            for key, item in value
            if item is not None and not (isinstance(item, dict) and not item)
        }
    if isinstance(value, tuple):
        return [plain(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    return f"array {value.shape}" if hasattr(value, "shape") else value
