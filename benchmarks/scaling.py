"""Two workers against one, at the paper's size: as local threads, and as processes of a Dask cluster.

    python benchmarks/scaling.py --out out/scaling

The scheduler and the client share the cores with the workers. Start-up is not counted.
The bare transforms show what the machine's second core is worth: in one process, and as Dask tasks.
"""

import argparse
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import ducc0
import numpy as np
from distributed import Client, LocalCluster
from measure import transform_times

import daskmem

_BARE_TASKS = 18  # about as many as the run has transforms, and they share out evenly


def load_code(small: Path) -> None:
    daskmem.separate(small, scheduler="threads", workers=1)


@contextmanager
def local_threads(count: int, small: Path) -> Iterator[dict[str, Any]]:
    load_code(small)
    yield {"workers": count, "scheduler": "threads"}


@contextmanager
def cluster_workers(count: int, small: Path) -> Iterator[dict[str, Any]]:
    sizes = {"n_workers": count, "threads_per_worker": 1, "memory_limit": "4GB"}
    with (
        LocalCluster(**sizes, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        client.run(load_code, small)
        yield {"scheduler": client}


def seconds_for(run: daskmem.Run, small: Path, out: Path, workers: Any, count: int) -> float:
    """Idle workers use some of a core, so none outlives its run."""
    with workers(count, small) as options:
        shutil.rmtree(out, ignore_errors=True)
        os.sync()
        started = time.perf_counter()
        daskmem.separate(run, out, report=False, **options)
        return time.perf_counter() - started


def bare_transform(nside: int, lmax: int) -> None:
    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    ducc0.sht.adjoint_synthesis(map=np.ones((1, 12 * nside**2), np.float32), lmax=lmax, spin=0, **rings)


def bare_cluster_seconds(nside: int, lmax: int, small: Path, count: int) -> float:
    """Equal tasks in one graph, which touch no disk and pass nothing on."""
    with cluster_workers(count, small) as options:
        client, started = options["scheduler"], time.perf_counter()
        client.gather([client.submit(bare_transform, nside, lmax, pure=False) for _ in range(_BARE_TASKS)])
        return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--nside", type=int, default=1024)
    arguments = parser.parse_args()
    nside, out = arguments.nside, arguments.out / "result"
    sky = {"instrument": "paper", "noise": "scan-per-channel"}
    run = daskmem.simulate(arguments.out / "sky", nside=nside, lmax=5 * nside // 2, **sky)
    daskmem.simulate(arguments.out / "small", nside=32, lmax=80, **sky)
    small = arguments.out.resolve() / "small" / "run.toml"
    timers = {
        "bare ducc0 transforms": lambda count: sum(transform_times(nside, run.lmax, count)),
        "local threads": partial(seconds_for, run, small, out, local_threads),
        "bare transforms on the cluster": partial(bare_cluster_seconds, nside, run.lmax, small),
        "cluster": partial(seconds_for, run, small, out, cluster_workers),
    }
    ratios = [[timer(1) / timer(2) for timer in timers.values()] for _ in range(3)]
    print("| workers | speed of two / speed of one |\n|---|--:|")
    for title, (low, middle, high) in zip(timers, np.sort(ratios, axis=0).T, strict=True):
        print(f"| {title} | {middle:.2f} ({low:.2f} to {high:.2f}) |")


if __name__ == "__main__":
    main()
