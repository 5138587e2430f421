"""Reading a run from TOML, and turning one back into plain values."""

import os
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from daskmem.base.errors import Findings, InputError
from daskmem.io.tables.text import read_text
from daskmem.run.channel_keys import Channel
from daskmem.run.component_keys import Component
from daskmem.run.model import Run
from daskmem.run.schema import MAX_DEPTH, Model, depth_of

RunLike = Run | str | os.PathLike[str]

_MOST_BYTES, _MOST_KEYS = 2**23, 20_000
_KEY = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(rf"(?m)(?:^|[\[{{,])(?:{_KEY}\.){{{MAX_DEPTH + 1}}}")
_HEADER = re.compile(rf"(?m)^[ \t]*+\[\[?{_KEY}(?:\.{_KEY})*+\]")


def read_run(path: str | os.PathLike[str]) -> Run:
    """Read a run file.

    Parameters
    ----------
    path : path
        A TOML file. The paths in it are relative to its own folder.

    Returns
    -------
    Run
        Its keys are checked, but its maps are not yet read.
    """
    return anchored(Run(**read_tables(Path(path))), Path(path).absolute().parent)


def read_tables(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"the run file {path} does not exist, or is not a file")
    try:
        return tomllib.loads(_within_limits(read_text(path, _MOST_BYTES, strict=True), path))
    except RecursionError:
        raise InputError(f"{path} has tables or lists that are nested too deep; no key takes that") from None
    except InputError:
        raise
    except ValueError as error:
        hint = (
            "; write paths with / or in 'single quotes'"
            if "scape" in str(error) or "hex" in str(error)
            else ""
        )
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None


def _within_limits(text: str, path: Path) -> str:
    """The parser's memory grows with the square of a dotted key's length, so that is looked at first."""
    if _DEEP_KEY.search(text):
        raise InputError(f"{path} has tables that are nested more than {MAX_DEPTH} deep; no key takes that")
    if text.count("=") + text.count("{") + sum(1 for _ in _HEADER.finditer(text)) > _MOST_KEYS:
        raise InputError(f"{path} has over {_MOST_KEYS} keys and tables, far more than any run needs")
    return text


def anchored(value: Any, folder: Path) -> Any:
    """The same, with every path made absolute. $VARIABLE is expanded, unless a file is really so named."""
    if isinstance(value, Path):
        # Path.expanduser raises on a name like ~old.fits.
        literal, expanded = (folder / os.path.expanduser(p) for p in (value, os.path.expandvars(value)))  # noqa: PTH111
        return literal if os.path.lexists(literal) else expanded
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
            if item is not None
            and not (isinstance(item, dict) and not item)
            and (key not in ("fit", "deproject") or item)
        }
    if isinstance(value, tuple):
        return [plain(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    return f"array {value.shape}" if hasattr(value, "shape") else value


def load_run(given: RunLike, findings: Findings) -> tuple[Run, bool]:
    """The run; or, if its file has mistakes, the parts that have none, so that they get checked too.

    The flag says that no part had to be left out, so checks across parts will not mislead.
    """
    if isinstance(given, Run):
        return anchored(given, Path.cwd()), True
    tables = read_tables(Path(given))
    try:
        return anchored(Run(**tables), Path(given).absolute().parent), True
    except InputError as error:
        findings.problems += error.problems
    if depth_of(tables) > MAX_DEPTH:
        findings.raise_problems()
    channels = _valid_entries(Channel, tables.get("channel"))
    components = _valid_entries(Component, tables.get("component"))
    if not channels:
        findings.raise_problems()
    rest, listed = Run(lmax=2, channels=channels, components=components), tables.get("component", [])
    complete = (
        len(channels) == len(tables["channel"])
        and isinstance(listed, list)
        and len(components) == len(listed)
    )
    for key in sorted(tables.keys() & (Run.model_fields.keys() - {"channels", "components"})):
        try:
            rest = rest.replace(**{key: tables[key]})
        except InputError:
            complete = False
    return anchored(rest, Path(given).absolute().parent), complete


def _valid_entries(model: Any, tables: Any) -> tuple[Any, ...]:
    entries = []
    for table in tables if isinstance(tables, list) else []:
        with suppress(InputError):
            if isinstance(table, Mapping):
                entries.append(
                    model(**{key: value for key, value in table.items() if key in model.model_fields})
                )
    return tuple(entries)
