"""Running graphs on local threads or on a cluster."""

import time
from collections import Counter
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
        stage: str | Sequence[str],
        tasks: Sequence[Delayed],
        show: bool = True,
        on_result: Callable[[int, Any], None] | None = None,
    ) -> list[Any]:
        """Run the tasks as one graph, and return their results. They have one `stage`, or one each.

        `on_result` is called here, in this thread, with the index and the result of each as it ends.
        They start in order, so the short ones should come last.
        """
        if not tasks:
            return []
        charged, progress = time.perf_counter(), self.progress if show else no_progress
        graph = dict(HighLevelGraph.merge(*(task.dask for task in tasks)))
        stages = [stage] * len(tasks) if isinstance(stage, str) else stage
        owner = {key: index for index, task in enumerate(tasks) for key in task.dask}
        priorities = {key: -index for key, index in owner.items()}
        indices, results = {task.key: index for index, task in enumerate(tasks)}, [None] * len(tasks)
        counts, done = Counter(stages[index] for index in owner.values()), Counter[str]()

        def charge(name: str) -> None:
            """Time goes to the stage whose task ends it, so the times of stages side by side still add up."""
            nonlocal charged
            before, charged = charged, time.perf_counter()
            self.seconds[name] = self.seconds.get(name, 0) + charged - before

        def advance(key: Any, result: Any, *_: Any) -> None:
            if key in indices:
                results[indices[key]] = result
                if on_result:
                    on_result(indices[key], result)
            done[name := stages[owner[key]]] += 1
            charge(name)
            progress(name, done[name], counts[name], "")

        def put_in_order(_: Any, state: dict[str, Any]) -> None:
            state["ready"].sort(key=priorities.get)  # Dask takes them from the end

        for name, count in counts.items():
            progress(name, 0, count, "")
        if self.cluster:
            self.cluster.compute(graph, indices.keys(), advance, priorities)
        else:
            # Leaving the pool waits for running tasks, so that after an error nothing is still at work.
            with ThreadPoolExecutor(self.workers) as pool:
                callbacks = [(None, put_in_order, None, advance, None)]
                dask.threaded.get(graph, list(indices), pool=pool, callbacks=callbacks)
        for name, count in counts.items():
            progress(name, count, count, "")
        charge(stages[0])
        self.computed.update(counts)
        return results

    def release_inputs(self) -> None:
        """Drop unpacked copies of input files, wherever tasks have made them."""
        forget_unpacked()
        if self.cluster:
            self.cluster.on_every_worker(forget_unpacked)
