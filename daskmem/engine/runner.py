"""Running graphs on local threads or on a cluster."""

import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.local import get_async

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
        quiet: Collection[str] = (),
        on_result: Callable[[int, Any], None] | None = None,
    ) -> list[Any]:
        """Run the tasks as one graph, and return their results. They have one `stage`, or one each.

        `on_result` is called here, in this thread, with the index and the result of each as it ends.
        They start in order, so the short ones should come last. `quiet` stages show no progress.
        """
        if not tasks:
            return []
        started, graph = time.perf_counter(), dict(HighLevelGraph.merge(*(task.dask for task in tasks)))
        stages = [stage] * len(tasks) if isinstance(stage, str) else stage
        owner = {key: index for index, task in enumerate(tasks) for key in task.dask}
        indices, results = {task.key: index for index, task in enumerate(tasks)}, [None] * len(tasks)
        counts = Counter(stages[index] for index in owner.values())
        tally = _Tally(counts, self.progress, quiet, self.seconds, started)

        def advance(key: Any, result: Any, *_: Any) -> None:
            if key in indices:
                results[indices[key]] = result
                if on_result:
                    on_result(indices[key], result)
            tally.add(stages[owner[key]])

        compute = self.cluster.compute if self.cluster else self._on_threads
        tally.begin()
        compute(graph, indices.keys(), advance, {key: -index for key, index in owner.items()})
        tally.end()
        self.computed.update(counts)
        return results

    def _on_threads(
        self,
        graph: dict[Any, Any],
        wanted: Iterable[Any],
        advance: Callable[..., None],
        priorities: dict[Any, int],
    ) -> None:
        def put_in_order(_: Any, state: dict[str, Any]) -> None:
            state["ready"].sort(key=priorities.get)  # Dask takes them from the end

        pool, callbacks = ThreadPoolExecutor(self.workers), [(None, put_in_order, None, advance, None)]
        try:
            # Each thread has a task waiting, and so need not wait for this one to seal a product.
            get_async(pool.submit, 2 * self.workers, graph, list(wanted), callbacks=callbacks)
        finally:
            pool.shutdown(cancel_futures=True)  # it waits, so that after an error nothing is still at work

    def release_inputs(self) -> None:
        """Drop unpacked copies of input files, wherever tasks have made them."""
        forget_unpacked()
        if self.cluster:
            self.cluster.on_every_worker(forget_unpacked)


@dataclass
class _Tally:
    """The progress and the time of a graph's stages."""

    counts: Counter[str]
    progress: Progress
    quiet: Collection[str]
    seconds: dict[str, float]
    charged: float  # until when
    done: Counter[str] = field(default_factory=Counter)

    def begin(self) -> None:
        self._show(dict.fromkeys(self.counts, 0))

    def add(self, stage: str) -> None:
        self.done[stage] += 1
        self._charge(stage)
        self._show({stage: self.done[stage]})

    def end(self) -> None:
        self._show(self.counts)
        self._charge(next(iter(self.counts)))

    def _show(self, done: dict[str, int]) -> None:
        for stage in (stage for stage in done if stage not in self.quiet):
            self.progress(stage, done[stage], self.counts[stage], "")

    def _charge(self, stage: str) -> None:
        """Time goes to the stage whose task ends it, so the times of stages side by side still add up."""
        before, self.charged = self.charged, time.perf_counter()
        self.seconds[stage] = self.seconds.get(stage, 0) + self.charged - before
