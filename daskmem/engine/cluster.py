"""A Dask cluster, watched for workers that hold other code, and for having none left."""

import math
import threading
import time
import warnings
from collections.abc import Callable, Collection
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from daskmem.base.errors import InputError, Notice
from daskmem.base.provenance import WrongCode, code_digest, require_code
from daskmem.engine.allocator import reuse_freed_memory

WORKER_WAIT = 30.0  # seconds
_POLL_SECONDS = 1.0


class Cluster:
    """`wait` is how many seconds it may be without workers.

    None means WORKER_WAIT, but no limit for the first worker or on an adaptive cluster: both may be queued.
    """

    def __init__(self, client: Any, wait: float | None) -> None:
        self._client, self._wait, self._vetted = client, wait, set[str]()

    def prepare(self) -> None:
        """Check the code everywhere, and wait for a first worker before any folder is locked."""
        try:
            self._client.run_on_scheduler(require_code, code_digest(), True)
        except (WrongCode, ImportError, AttributeError) as error:
            raise _other_code("the scheduler", error) from None
        if not (workers := self._client.nthreads()):
            self.compute({(name := f"first-worker-{time.time_ns()}"): (int,)}, [name], lambda *_: None)
        self._vet(workers or self._client.nthreads())

    def worker_sizes(self) -> list[tuple[int, int]]:
        """The memory limit and the threads of each."""
        return list(self._client.run_on_scheduler(_worker_sizes))

    def on_every_worker(self, function: Callable[[], None]) -> None:
        """For tidying up, so failures do not count."""
        with suppress(Exception):
            if self._client.status == "running":
                self._client.run(function, on_error="ignore", callback_timeout=10)

    def compute(
        self,
        graph: dict[Any, Any],
        wanted: Collection[Any],
        advance: Callable[[Any, Any], None],
        priorities: dict[Any, int] | None = None,
    ) -> None:
        """Call `advance` with the key of each task as it ends, and with its result if it is `wanted`."""
        from distributed import KilledWorker, as_completed

        layer = MaterializedLayer(graph, annotations={"priority": priorities.get} if priorities else None)
        ranked = HighLevelGraph({"all": layer}, {"all": set()})
        # Only states come to the client, and each future is let go as it ends.
        held = {future.key: future for future in self._client.get(ranked, list(graph), sync=False)}
        pending = as_completed(list(held.values()), loop=self._client.loop)
        finished, trouble = threading.Event(), list[InputError]()

        def watch() -> None:
            try:
                self._watch(finished)
            except InputError as error:
                trouble.append(error)
                with suppress(OSError, RuntimeError):  # the scheduler is gone, and the futures say so
                    self._client.cancel(list(held.copy().values()))  # which ends any waiting below

        threading.Thread(target=watch, daemon=True).start()
        try:
            for future in pending:
                key = future.key
                advance(key, future.result() if key in wanted or future.status != "finished" else None)
                del held[key], future
        except Exception as error:
            if trouble:
                raise trouble[0] from None
            with suppress(OSError, RuntimeError):
                if self._client.status == "running":
                    self._vet(self._client.nthreads(), again=isinstance(error, WrongCode))
            if isinstance(error, KilledWorker):
                raise InputError(
                    f"workers keep dying, the last at {error.last_worker.address}; see their logs. Do they "
                    "have enough memory, and the same daskmem as the client?"
                ) from error
            if isinstance(error, CancelledError):
                raise InputError(f"the Dask scheduler was lost, or cancelled this run: {error}") from error
            raise
        finally:
            finished.set()
            if held and self._client.status == "running":
                with suppress(OSError):
                    self._client.cancel(list(held.values()))

    def _watch(self, finished: threading.Event) -> None:
        deadline = None
        while not finished.wait(_POLL_SECONDS):
            try:
                self._vet(workers := self._client.nthreads())
            except InputError:
                raise
            except Exception:
                continue  # if the scheduler is really gone, the futures will say so
            if workers:
                deadline = None
            elif deadline is None:
                deadline = time.monotonic() + (seconds := self._patience())
                state = "all workers are gone" if self._vetted else "the cluster has no workers yet"
                limit = f" up to {seconds:g} s" if seconds < math.inf else ""
                with suppress(Notice):  # if warnings are errors, the watch must still go on
                    warnings.warn(f"{state}; waiting{limit} for one to join", Notice, stacklevel=1)
            elif time.monotonic() > deadline:
                raise InputError(
                    f"the cluster has had no workers for {self._patience():g} s, so the run has ended. Start "
                    "some, and run it again. --worker-wait (worker_wait= in Python) sets this time"
                )

    def _patience(self) -> float:
        if self._wait is not None:
            return self._wait
        adaptive = getattr(getattr(self._client.cluster, "_adaptive", None), "periodic_callback", None)
        return WORKER_WAIT if self._vetted and not adaptive else math.inf

    def _vet(self, workers: Collection[str], again: bool = False) -> None:
        """Every task checks for itself too. This is to name the worker, and to do so before any work."""
        if new := [address for address in workers if again or address not in self._vetted]:
            answers = self._client.run(require_code, code_digest(), True, workers=new, on_error="return")
            for address, answer in answers.items():
                if answer is not None and not isinstance(answer, OSError):  # which means that it has left
                    raise _other_code(f"the worker at {address}", answer)
            self._client.run(reuse_freed_memory, workers=new, on_error="ignore")
            self._vetted.update(new)


def _other_code(who: str, error: Exception) -> WrongCode:
    detail = f" ({error})" if not isinstance(error, WrongCode) else ""
    return WrongCode(
        f"{who} does not run the same daskmem as this process{detail}; install the same one there, "
        "and restart it"
    )


def _worker_sizes(dask_scheduler: Any) -> list[tuple[int, int]]:
    return [(worker.memory_limit, worker.nthreads) for worker in dask_scheduler.workers.values()]
