"""Ten coupled iterations beside a 10-degree cut, against the per-mode run of this or another checkout.

    python benchmarks/coupled.py --out out/coupled_benchmark [--against CHECKOUT]

Times are sums of the stages', without start-up. pipelines/coupled.py has what the iterations gain.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import healpy as hp
import numpy as np

import daskmem

NSIDE, ITERATIONS = 256, 10
# The first run loads what the second needs.
_TIMED = """
import sys, daskmem
run = daskmem.read_run(sys.argv[1])
daskmem.separate(run.replace(solver={"coupled_iterations": 1}))
print(sum(daskmem.separate(run.replace(solver={"coupled_iterations": int(sys.argv[2])})).seconds.values()))
"""


def seconds(checkout: Path, run: Path, iterations: int) -> float:
    command = [sys.executable, "-W", "ignore", "-c", _TIMED, run.resolve(), str(iterations)]
    return float(subprocess.run(command, cwd=checkout, stdout=subprocess.PIPE, check=True).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--against", type=Path, help="another checkout of daskmem")
    arguments = parser.parse_args()
    here, sky = Path(__file__).parents[1], arguments.out / "sky"
    daskmem.simulate(sky, nside=NSIDE, lmax=5 * NSIDE // 2, instrument="paper")
    latitude = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)[1]
    hp.write_map(
        arguments.out / "cut.fits", np.abs(latitude) > 10, coord="G", dtype=np.float32, overwrite=True
    )
    (run := sky / "cut.toml").write_text('mask = "../cut.fits"\n' + (sky / "run.toml").read_text())

    others = {"this checkout": here} | (
        {str(arguments.against): arguments.against} if arguments.against else {}
    )
    ratios = []
    for _ in range(3):
        per_mode = np.array([seconds(checkout, run, 0) for checkout in others.values()])
        ratios.append(seconds(here, run, ITERATIONS) / per_mode)
    for name, (low, middle, high) in zip(others, np.sort(ratios, axis=0).T, strict=True):
        print(f"over the per-mode run of {name}: {middle:.1f} ({low:.1f} to {high:.1f})")


if __name__ == "__main__":
    main()
