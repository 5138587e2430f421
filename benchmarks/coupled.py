"""Ten coupled iterations beside a 10-degree cut, against the per-mode run.

    python benchmarks/coupled.py --out out/coupled_benchmark

Times are sums of the stages', without start-up. pipelines/coupled.py has what the iterations gain.
"""

import argparse
import warnings
from pathlib import Path

import daskmem
from daskmem.simulator.survey import latitude_cut

ITERATIONS = 10


def seconds(run: daskmem.Run, iterations: int) -> float:
    return sum(daskmem.separate(run.replace(solver={"coupled_iterations": iterations})).seconds.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--nside", type=int, default=256)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", daskmem.Notice)
    nside = arguments.nside
    run = daskmem.simulate(arguments.out, nside=nside, lmax=5 * nside // 2, instrument="paper")
    run = run.replace(mask=latitude_cut(nside, 10))
    seconds(run, 1)  # loads what the timed runs need
    low, middle, high = sorted(seconds(run, ITERATIONS) / seconds(run, 0) for _ in range(3))
    print(f"over the per-mode run: {middle:.1f} ({low:.1f} to {high:.1f})")


if __name__ == "__main__":
    main()
