"""The parts that stages are made of: tasks, products, and what earlier stages left."""

import hashlib
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed

from daskmem.io.arrays import Axis, DamagedStore, Layout
from daskmem.io.store import Record, Store
from daskmem.kernels.modes import Span, mode_count, spans
from daskmem.stages.budget import Plan
from daskmem.stages.job import Job

Summary = dict[str, Any]  # a few JSON values that a product hands on to later stages

_FAN_IN = 8
_REDUCING_TASKS = 256  # each returns arrays by l, so their number is capped


def task(function: Callable[..., Any], *fixed: Any, after: Any = None, **inputs: Any) -> Any:
    """`function(*fixed, **inputs)`, run once `after` has. Only `inputs` and `after` may hold other tasks."""
    name = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
    call = dask.delayed(partial(_call, function, fixed), name=name, pure=False, traverse=False)
    return call(after, **inputs, dask_key_name=name)


def _call(function: Callable[..., Any], fixed: tuple[Any, ...], after: Any, **inputs: Any) -> Any:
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


@cache
def _code_digest() -> bytes:
    """Keys follow the code and not its version number, so that no install reuses what another computed."""
    package = Path(__file__).parents[1]
    sources = sorted(path for layer in ("io", "kernels", "stages") for path in (package / layer).glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


def digest(*parts: Any) -> str:
    """A key for a product made from these settings, arrays and keys."""
    state = hashlib.sha256(_code_digest())
    for part in parts:
        state.update(np.ascontiguousarray(part).data if isinstance(part, np.ndarray) else repr(part).encode())
    return state.hexdigest()[:24]


@dataclass(frozen=True)
class Product:
    """A group of the store, and how to fill it.

    `build(ready)` returns the task that writes last, whose result is the summary. Its first tasks must
    wait for `ready`, which creates the `arrays`. `files` are written beside the store.
    """

    path: str
    key: str
    arrays: dict[str, Layout]
    build: Callable[[Delayed], Delayed]
    files: tuple[str, ...] = ()

    def graph(self, store: Store) -> Delayed:
        """All its tasks. The last seals the product and returns its record."""
        summary = self.build(task(Store.begin, store, self.path, self.arrays))
        return task(_seal, store, self.path, self.key, self.arrays, self.files, summary=summary)


def _seal(
    store: Store,
    path: str,
    key: str,
    arrays: dict[str, Layout],
    files: tuple[str, ...],
    summary: Summary | None,
) -> Record:
    chunk_files = {name: layout.chunk_files for name, layout in arrays.items()}
    record = Record(key, summary or {}, chunk_files, {name: store.out.size(name) or 0 for name in files})
    if not store.is_whole(path, record):  # as when a lost worker's first task was run again, too late
        raise DamagedStore(f"{store.root.path(path)} lost chunks while it was being written", path)
    store.seal(path, record)
    return record


def whole(dtype: Any = float, **lengths: int) -> Layout:
    """A small array in one chunk, with these axes."""
    return Layout(dtype, tuple(Axis(name, length) for name, length in lengths.items()))


@dataclass
class Context:
    """What a stage is built from. `records` gains each product as it is finished or found."""

    job: Job
    plan: Plan
    store: Store
    records: dict[str, Record] = field(default_factory=dict)

    def key(self, product: str) -> str | None:
        return self.records[product].key if product in self.records else None

    def summary(self, product: str) -> Summary:
        return self.records[product].summary

    def pixel_spans(self, nside: int) -> list[Span]:
        return spans(12 * nside**2, self.plan.pixel_chunk)

    def mode_spans(self) -> list[Span]:
        return spans(mode_count(self.job.lmax), self.plan.mode_chunk)

    def mode_span_groups(self) -> list[list[Span]]:
        """The chunks of modes, dealt out to tasks that each return a sum."""
        chunks = self.mode_spans()
        return [chunks[start:stop] for start, stop in spans(len(chunks), -(-len(chunks) // _REDUCING_TASKS))]

    def map_layout(self, nside: int, dtype: Any) -> Layout:
        return Layout(dtype, (Axis("pixel", 12 * nside**2, self.plan.pixel_chunk),))

    def mode_layout(self, dtype: Any = complex, **rows: int) -> Layout:
        """Modes on the last axis, and a chunk to each row of any other."""
        leading = [Axis(name, length, 1) for name, length in rows.items()]
        return Layout(dtype, (*leading, Axis("mode", mode_count(self.job.lmax), self.plan.mode_chunk)))
