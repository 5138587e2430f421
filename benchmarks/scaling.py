"""Two workers against one, at the paper's size: as local threads, and as processes of a Dask cluster.

    python benchmarks/scaling.py --out out/scaling

The scheduler and the client share the cores with the workers. Start-up is not counted.
"""

import argparse
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from distributed import Client, LocalCluster

import daskmem


@contextmanager
def local_threads(count: int) -> Iterator[dict[str, Any]]:
    yield {"workers": count, "scheduler": "threads"}


@contextmanager
def cluster_workers(count: int) -> Iterator[dict[str, Any]]:
    sizes = {"n_workers": count, "threads_per_worker": 1, "memory_limit": "4GB"}
    with (
        LocalCluster(**sizes, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        yield {"scheduler": client}


def seconds_for(run: daskmem.Run, out: Path, options: dict[str, Any]) -> tuple[float, dict[str, float]]:
    shutil.rmtree(out, ignore_errors=True)
    started = time.perf_counter()
    result = daskmem.separate(run, out, report=False, **options)
    return time.perf_counter() - started, result.seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--nside", type=int, default=1024)
    arguments = parser.parse_args()
    nside, out = arguments.nside, arguments.out / "result"
    run = daskmem.simulate(
        arguments.out / "sky", nside=nside, lmax=5 * nside // 2, instrument="paper", noise="scan-per-channel"
    )
    print("| workers | speed of two / speed of one |\n|---|--:|")
    for title, workers in {"local threads": local_threads, "cluster": cluster_workers}.items():
        with workers(1) as one, workers(2) as two:
            pairs = [[seconds_for(run, out, options) for options in (one, two)] for _ in range(4)]
        low, middle, high = sorted(slow[0] / fast[0] for slow, fast in pairs[1:])  # the first warms up
        print(f"| {title} | {middle:.2f} ({low:.2f} to {high:.2f}) |", flush=True)


if __name__ == "__main__":
    main()
