"""Running graphs on local threads or on a cluster."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import dask.threaded
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from daskmem.engine.cluster import Cluster
from daskmem.engine.progress import Progress, no_progress
from daskmem.io.unpacking import forget_unpacked


@dataclass
class Runner:
    """Uses `cluster` if there is one, else `workers` threads."""

    workers: int
    cluster: Cluster | None = None
    progress: Progress = no_progress
    seconds: dict[str, float] = field(default_factory=dict)
    computed: set[str] = field(default_factory=set)

    def compute(
        self,
        stage: str,
        tasks: Sequence[Delayed],
        show: bool = True,
        on_result: Callable[[int, Any], None] | None = None,
    ) -> list[Any]:
        """Run the tasks as one graph, and return their results.

        `on_result` is called here, in this thread, with the index and the result of each as it ends.
        """
        if not tasks:
            return []
        started = time.perf_counter()
        graph = dict(HighLevelGraph.merge(*(task.dask for task in tasks)))
        indices, results = {task.key: index for index, task in enumerate(tasks)}, [None] * len(tasks)
        done, progress = 0, self.progress if show else no_progress

        def advance(key: Any, result: Any, *_: Any) -> None:
            nonlocal done
            done += 1
            if key in indices:
                results[indices[key]] = result
                if on_result:
                    on_result(indices[key], result)
            progress(stage, min(done, len(graph)), len(graph), "")

        progress(stage, 0, len(graph), "")
        if self.cluster:
            self.cluster.compute(graph, indices.keys(), advance)
        else:
            # Leaving the pool waits for running tasks, so that after an error nothing is still at work.
            with ThreadPoolExecutor(self.workers) as pool:
                callbacks = [(None, None, None, advance, None)]
                dask.threaded.get(graph, list(indices), pool=pool, callbacks=callbacks)
        progress(stage, len(graph), len(graph), "")
        self.seconds[stage] = self.seconds.get(stage, 0) + time.perf_counter() - started
        self.computed.add(stage)
        return results

    def release_inputs(self) -> None:
        """Drop unpacked copies of input files, wherever tasks have made them."""
        forget_unpacked()
        if self.cluster:
            self.cluster.on_every_worker(forget_unpacked)
