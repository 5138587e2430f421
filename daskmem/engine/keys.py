"""The key of a value: a digest of all of it, and of the code. What cannot be digested whole is refused."""

import dataclasses
import hashlib
from collections.abc import Iterator
from functools import partial
from pathlib import PurePath
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from daskmem.base.provenance import code_digest


def key_of(*values: Any) -> str:
    """Of numbers, text, arrays, functions, and containers and dataclasses of those.

    An object that stands for bulk data has a method `fingerprint`, which changes whenever they do.
    """
    state = hashlib.sha256(code_digest().encode())
    for piece in _pieces(values):
        state.update(f"{len(piece)}:".encode())
        state.update(piece)
    return state.hexdigest()[:24]


def _pieces(value: Any) -> Iterator[Any]:
    yield _name(type(value)).encode()
    if value is None or isinstance(value, bool | int | float | complex | str | bytes | PurePath | np.dtype):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray | np.generic) and not np.ma.isMA(value) and value.dtype.kind != "O":
        yield repr((value.dtype, value.shape)).encode()
        yield np.ascontiguousarray(value).reshape(-1).view(np.uint8).data
    elif isinstance(value, type | FunctionType):
        if "<" in value.__qualname__:
            raise TypeError(f"{_name(value)} can hold values that no key sees; define it in its module")
        yield _name(value).encode()
    else:
        parts = _parts(value)
        yield str(len(parts)).encode()
        for part in parts:
            yield from _pieces(part)


def _parts(value: Any) -> Any:
    if hasattr(value, "fingerprint"):
        return [value.fingerprint()]
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    raise TypeError(f"a {_name(type(value))} cannot be part of a key")


def _name(thing: Any) -> str:
    return f"{thing.__module__}.{thing.__qualname__}"
