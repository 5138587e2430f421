"""Running graphs on local threads or on a cluster, and skipping what the store already holds."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import dask
import dask.threaded
from dask.delayed import Delayed

from daskmem.engine.graph import Context, Product

Progress = Callable[[str, int, int, str], None]  # stage, steps done, steps in all, a remark


def no_progress(stage: str, done: int, count: int, remark: str) -> None:
    """Shows nothing."""


@dataclass
class Runner:
    """Uses `client` if there is one, else `workers` threads."""

    workers: int
    client: Any = None
    progress: Progress = no_progress
    seconds: dict[str, float] = field(default_factory=dict)
    computed: set[str] = field(default_factory=set)

    def compute(self, stage: str, tasks: Sequence[Delayed], show: bool = True) -> list[Any]:
        """Run the tasks as one graph, and return their results."""
        if not tasks:
            return []
        started = time.perf_counter()
        last = dask.delayed(list, pure=False)(list(tasks))
        graph = dict(last.__dask_graph__())
        done, progress = 0, self.progress if show else no_progress

        def advance(*_: Any) -> None:
            nonlocal done
            done += 1
            progress(stage, min(done, len(graph)), len(graph), "")

        progress(stage, 0, len(graph), "")
        results = (self._on_cluster if self.client else self._on_threads)(graph, last.key, advance)
        progress(stage, len(graph), len(graph), "")
        self.seconds[stage] = self.seconds.get(stage, 0) + time.perf_counter() - started
        self.computed.add(stage)
        return list(results)

    def make(self, stage: str, context: Context, products: Sequence[Product]) -> None:
        """Compute those of the products that the store does not hold whole and with the right key."""
        missing = [product for product in products if not adopt(context, product.path, product.key)]
        if products:
            self.seconds.setdefault(stage, 0.0)
        if missing and context.store.description():
            context.store.describe(None)  # no longer one finished run
        records = self.compute(stage, [product.graph(context.store) for product in missing])
        context.records.update(
            {product.path: record for product, record in zip(missing, records, strict=True)}
        )

    def _on_threads(self, graph: dict[Any, Any], key: Any, advance: Callable[..., None]) -> Any:
        # Leaving the pool waits for running tasks, so that after an error nothing is still writing.
        with ThreadPoolExecutor(self.workers) as pool:
            return dask.threaded.get(graph, key, pool=pool, callbacks=[(None, None, None, advance, None)])

    def _on_cluster(self, graph: dict[Any, Any], key: Any, advance: Callable[..., None]) -> Any:
        from distributed import as_completed

        # Only states come to the client, and each future is let go as it ends.
        last, *others = self.client.get(graph, [key, *(k for k in graph if k != key)], sync=False)
        pending = as_completed(others, loop=self.client.loop)
        del others
        try:
            for future in pending:
                if future.status == "error":
                    future.result()
                advance()
            return last.result()
        finally:
            self.client.cancel([last, *pending.futures])


def adopt(context: Context, path: str, key: str) -> bool:
    """Take a product from an earlier run, if it is the same and whole."""
    record = context.store.record(path)
    if record is None or record.key != key or not context.store.is_whole(path, record):
        return False
    context.records[path] = record
    return True
