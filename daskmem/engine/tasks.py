"""The nodes of a graph. Each runs only in a process that holds the same daskmem as the one that made it."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.local import get_sync

from daskmem.base.provenance import code_digest, require_code
from daskmem.kernels.sphere.modes import spans

_FAN_IN = 8


class _Slot(NamedTuple):
    """Where the result of another task goes."""

    number: int


def task(function: Callable[..., Any], *fixed: Any, after: Any = None, **inputs: Any) -> Any:
    """`function(*fixed, **inputs)`, run once `after` has. Only `inputs` and `after` may hold other tasks.

    They stand alone or in lists. dask.delayed would search and optimise every argument, which is slow.
    """
    name, needed = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}", list[Any]()
    slotted = {key: _with_slots(value, needed) for key, value in inputs.items()}
    _with_slots(after, needed)
    call = partial(_call, code_digest(), function, fixed, slotted)
    node: dict[Any, Any] = {name: (call, [other.key for other in needed])}
    return Delayed(name, HighLevelGraph.from_collections(name, node, dependencies=needed))


def extended(first: Delayed, function: Callable[..., Any], *fixed: Any) -> Delayed:
    """In place of the task `first`, one that goes on to `function(*fixed, its result)`."""
    graph, name = cast(HighLevelGraph, first.dask), f"{first.key}0"
    layers, dependencies = dict(graph.layers), dict(graph.dependencies)
    call, needed = layers.pop(first.key)[first.key]
    node: Any = {name: (partial(_then, call, function, fixed), needed)}
    dependencies[name] = dependencies.pop(first.key)
    return Delayed(name, HighLevelGraph(layers | {name: node}, dependencies))


def as_one(last: Delayed) -> Delayed:
    """One task in place of the graph that ends in `last`."""
    return task(_in_series, dict(last.dask), last.key)


def _in_series(graph: dict[Any, Any], key: Any) -> Any:
    """Each result is let go once it is used. Without `callbacks`, Dask would swap a global set of them."""
    return get_sync(graph, key, callbacks=[])


def _then(
    call: Callable[..., Any], function: Callable[..., Any], fixed: tuple[Any, ...], results: Any
) -> Any:
    return function(*fixed, call(results))


def _call(
    code: str,
    function: Callable[..., Any],
    fixed: tuple[Any, ...],
    inputs: dict[str, Any],
    results: list[Any],
) -> Any:
    require_code(code)
    return function(*fixed, **{key: _filled(value, results) for key, value in inputs.items()})


def _with_slots(value: Any, needed: list[Any]) -> Any:
    if isinstance(value, Delayed):
        needed.append(value)
        return _Slot(len(needed) - 1)
    return [_with_slots(item, needed) for item in value] if isinstance(value, list) else value


def _filled(value: Any, results: list[Any]) -> Any:
    """Not a closure: a recursive one is a cycle, which would hold the results until the next collection."""
    if isinstance(value, _Slot):
        return results[value.number]
    return [_filled(item, results) for item in value] if isinstance(value, list) else value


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
