"""Build, and do not run, the graphs of very large runs on a cluster.

    python benchmarks/graphs.py [--stages]

Bytes are those of the arrays that the stages create.
"""

import argparse
import math
import pickle
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from large_run import BYTES_A_THREAD, MODEL, THREADS, CountingDraft, graphs_of, large_run, pretend_done

from daskmem.io.store.folder import Folder
from daskmem.stages.budget import cluster_plan

RUNS = {
    "8 fields": (MODEL, "I"),
    "local CMB": ([], "I"),
    "8 fields, IQU": (MODEL, "IQU"),
    "local CMB, IQU": ([], "IQU"),
}
HEADINGS = (
    "tasks",
    "in one graph",
    "largest graph, MB",
    "written, GB",
    "chunk files",
    "scratch, GB",
    "s to build",
)


def graph_sizes(components: list[dict], stokes: str) -> Iterator[tuple[str, list[float]]]:
    with tempfile.TemporaryDirectory() as name:
        run, folder = large_run(Path(name), components, stokes), Folder.at(name)
        plan = cluster_plan(run.jobs, THREADS, BYTES_A_THREAD)
        for stages in graphs_of(run):
            started = time.perf_counter()
            names = {product: stage.label for stage in stages for product in stage.products(run)}
            drafts = {product: CountingDraft(folder / "draft", plan, None) for product in names}
            lasts = [draft.record(p.key, p.recipe(draft, *p.inputs)) for p, draft in drafts.items()]
            graph = {key: value for last in lasts for key, value in last.dask.items()}
            seconds = time.perf_counter() - started
            files = [
                layout.grid.chunk_files for draft in drafts.values() for layout in draft.layouts.values()
            ]
            written, scratch = sum(map(math.prod, files)), sum(d.scratch_bytes for d in drafts.values())
            if drafts:
                sizes = len(pickle.dumps(graph)) / 1e6, written / 1e9, sum(n for n, _ in files), scratch / 1e9
                yield " and ".join(dict.fromkeys(names.values())), [len(graph), len(graph), *sizes, seconds]
            run.sealed.update({p.path: pretend_done(p, draft, folder) for p, draft in drafts.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--stages", action="store_true", help="a row for each graph too")
    arguments = parser.parse_args()
    print(f"| run | {' | '.join(HEADINGS)} |\n|---|" + "--:|" * len(HEADINGS))
    for title, run in RUNS.items():
        rows = list(graph_sizes(*run))
        table = np.array([values for _, values in rows])
        whole = table.sum(axis=0)
        whole[1:3] = table[:, 1:3].max(axis=0)
        for name, values in [*rows * arguments.stages, (title, whole)]:
            print(f"| {name} | {' | '.join(f'{value:.0f}' for value in values)} |", flush=True)


if __name__ == "__main__":
    main()
