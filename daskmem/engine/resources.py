"""Where a run executes, and with how much memory."""

import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from threadpoolctl import threadpool_limits

from daskmem.base.errors import InputError
from daskmem.base.provenance import code_digest, require_code
from daskmem.engine.allocator import return_freed_memory
from daskmem.engine.cluster import Cluster
from daskmem.engine.interrupts import lost_interrupts_repeated
from daskmem.engine.memory import free_memory
from daskmem.engine.progress import Progress, no_progress
from daskmem.engine.runner import Runner

_SHARE = 0.7  # of the memory that is free, or of a worker's limit
_LIBRARY_BYTES = 2e8
_SWITCH_SECONDS = 2e-4  # a task between two calls to a library waits this long for one that runs Python
_CONNECT_SECONDS = 15


@dataclass(frozen=True)
class Resources:
    runner: Runner
    memory: float | None  # bytes: of the whole local run, or of each worker of a cluster

    def local_budget(self) -> float:
        """In bytes, for the whole process: so the libraries, which are loaded by now, count as free."""
        return self.memory or _SHARE * (
            free_memory() + min(psutil.Process().memory_info().rss, _LIBRARY_BYTES)
        )

    def cluster_threads(self) -> tuple[int, float]:
        """How many there are, and the bytes for each."""
        assert self.runner.cluster
        workers = self.runner.cluster.worker_sizes()
        limits = [(self.memory or limit or 4e9) / threads for limit, threads in workers]
        return max(sum(threads for _, threads in workers), 1), _SHARE * min(
            limits, default=self.memory or 2e9
        )


@contextmanager
def acquire(
    workers: int | None = None,
    memory: str | float | None = None,
    scheduler: Any = None,
    worker_wait: float | None = None,
    progress: Progress = no_progress,
) -> Iterator[Resources]:
    """`scheduler` is an address, a Client, "threads", or None for the current Client if there is one."""
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}")
    if worker_wait is not None and not (isinstance(worker_wait, int | float) and worker_wait >= 0):
        raise InputError(f"the wait for workers must be 0 or more seconds, not {worker_wait!r}")
    budget = None if memory is None else _bytes(memory)
    require_code(code_digest(), thorough=True)
    with lost_interrupts_repeated(), ExitStack() as stack:
        stack.enter_context(threadpool_limits(1, user_api="blas"))  # Dask's threads already fill the cores
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(_SWITCH_SECONDS)
        runner = Runner(workers or CPU_COUNT, progress=progress)
        if client := _client(scheduler, stack):
            runner.cluster = Cluster(client, worker_wait)
            runner.cluster.prepare()
            stack.callback(runner.cluster.on_every_worker, return_freed_memory)
        stack.callback(runner.release_inputs)
        yield Resources(runner, budget)


def _client(scheduler: Any, stack: ExitStack) -> Any:
    if scheduler is None and "distributed" in sys.modules:
        with suppress(ValueError):
            return sys.modules["distributed"].default_client()
    if not isinstance(scheduler, str):
        return scheduler
    if scheduler == "threads":
        return None
    from distributed import Client

    try:
        return stack.enter_context(Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None


def _bytes(memory: str | float) -> float:
    with suppress(ValueError, OverflowError):
        if (not isinstance(memory, str) or re.match(r"\s*[\d.]", memory)) and (
            count := parse_bytes(memory)
        ) > 0:
            return count
    raise InputError(f'memory must be a size such as "2GB", not {memory!r}')
