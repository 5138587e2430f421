"""Where a run executes, and with how much memory."""

import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from threadpoolctl import threadpool_limits

from daskmem.errors import InputError
from daskmem.io.healpix_reader import forget_unpacked
from daskmem.stages.budget import Plan, cluster_plan, local_plan
from daskmem.stages.job import Job

_SHARE = 0.7  # of the memory that is free, or of a worker's limit
_CONNECT_SECONDS = 15


@dataclass(frozen=True)
class Resources:
    workers: int
    memory: float | None  # bytes: of the whole local run, or of each worker of a cluster
    client: Any
    report: bool

    def plan(self, job: Job) -> Plan:
        if self.client is None:
            return local_plan(job, self.workers, self.memory or _SHARE * _free_memory(), self.report)
        workers = self.client.run_on_scheduler(_worker_sizes)
        # A cluster that is still waiting for its workers is planned for modest ones.
        limits = [(self.memory or limit or 4e9) / threads for limit, threads in workers] or [
            self.memory or 2e9
        ]
        return cluster_plan(job, max(sum(threads for _, threads in workers), 1), _SHARE * min(limits))


def _worker_sizes(dask_scheduler: Any) -> list[tuple[int, int]]:
    return [(worker.memory_limit, worker.nthreads) for worker in dask_scheduler.workers.values()]


@contextmanager
def acquire(
    workers: int | None, memory: str | float | None, scheduler: Any, report: bool = True
) -> Iterator[Resources]:
    """`scheduler` is an address, a Client, "threads", or None for the current Client if there is one."""
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}")
    budget = None if memory is None else _bytes(memory)
    with ExitStack() as stack:
        stack.callback(forget_unpacked)
        stack.enter_context(threadpool_limits(1, user_api="blas"))  # Dask's threads already fill the cores
        yield Resources(workers or CPU_COUNT, budget, _client(scheduler, stack), report)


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


def _free_memory() -> float:
    """What the machine has free, or what a container or batch job allows if that is less."""
    limits = [psutil.virtual_memory().available]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            own = Path(line.split(":", 2)[2].lstrip("/"))
            for folder in (own, *own.parents):
                for file in (f"{folder}/memory.max", f"memory/{folder}/memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return min(limits)
