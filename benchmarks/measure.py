"""What the benchmarks share. They run on Linux."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ducc0
import numpy as np
from dask.system import CPU_COUNT

# A small go-between, because a child inherits the peak memory of the process that starts it.
_LAUNCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
done = subprocess.run(sys.argv[1:], capture_output=True, text=True)
if done.returncode:
    sys.exit(done.stderr)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024)
"""


def best_time(function: Callable[[], Any], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return min(times)


def transform_times(
    nside: int, lmax: int, threads: int = CPU_COUNT, repeats: int = 3, spin: int = 0
) -> tuple[float, float]:
    """Seconds for one bare ducc0 analysis and one synthesis, in double precision."""
    settings = {
        "lmax": lmax,
        "spin": spin,
        "nthreads": threads,
        **ducc0.healpix.Healpix_Base(nside, "RING").sht_info(),
    }
    pixels = np.random.default_rng(0).normal(size=(2 if spin else 1, 12 * nside**2))
    alm = np.zeros((len(pixels), (lmax + 1) * (lmax + 2) // 2), complex)
    return (
        best_time(lambda: ducc0.sht.adjoint_synthesis(map=pixels, alm=alm, **settings), repeats),
        best_time(lambda: ducc0.sht.synthesis(alm=alm, map=pixels, **settings), repeats),
    )


def run_process(*command: Any) -> tuple[float, float]:
    """The wall time of a command, start-up included, and its peak resident bytes.

    Python may keep its bytecode, as it does for an installed package.
    """
    os.sync()  # or it would wait for what the last one wrote
    cached = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    launch = [sys.executable, "-c", _LAUNCHER, *map(str, command)]
    seconds, peak = subprocess.check_output(launch, text=True, env=cached).split()
    return float(seconds), float(peak)


def run_separation(run: Path, out: Path, *options: str) -> tuple[float, float]:
    return run_process(sys.executable, "-m", "daskmem", "separate", run, "--out", out, *options)
