"""The nodes of a graph. Each runs only in a process that holds the same daskmem as the one that made it."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask
from dask.delayed import Delayed

from daskmem.kernels.modes import spans
from daskmem.provenance import code_digest, require_code

_FAN_IN = 8


def task(function: Callable[..., Any], *fixed: Any, after: Any = None, **inputs: Any) -> Any:
    """`function(*fixed, **inputs)`, run once `after` has. Only `inputs` and `after` may hold other tasks."""
    name = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
    call = dask.delayed(partial(_call, code_digest(), function, fixed), name=name, pure=False, traverse=False)
    return call(after, **inputs, dask_key_name=name)


def _call(code: str, function: Callable[..., Any], fixed: tuple[Any, ...], after: Any, **inputs: Any) -> Any:
    require_code(code)
    return function(*fixed, **inputs)


def _wait() -> None:
    """Does nothing."""


def barrier(tasks: Sequence[Any]) -> Delayed:
    """One task to wait for in place of many, which keeps the number of edges linear."""
    return task(_wait, after=list(tasks))


def _constant(value: Any) -> Any:
    return value


def shared(value: Any) -> Delayed:
    """An array by l that many tasks need, placed in the graph once."""
    return task(_constant, value)


def _add(parts: list[Any]) -> Any:
    return sum(parts[1:], parts[0])


def total(parts: Sequence[Delayed]) -> Delayed:
    """The sum of the tasks' results, added on the workers in a fixed order."""
    while len(parts) > 1:
        parts = [task(_add, parts=list(parts[start:stop])) for start, stop in spans(len(parts), _FAN_IN)]
    return parts[0]
