"""What each further realisation costs in `apply`, FITS to FITS, against the bare transforms that it needs.

    python benchmarks/apply.py --out out/apply_benchmark

That is the time for three sets of maps less the time for one, over two.
"""

import argparse
import shutil
import time
import warnings
from pathlib import Path

import numpy as np
from measure import transform_times

import daskmem


def seconds(result: daskmem.Result, runs: list[daskmem.Run], out: Path) -> float:
    shutil.rmtree(out, ignore_errors=True)
    started = time.perf_counter()
    daskmem.apply(result, runs, out)
    return time.perf_counter() - started


def bare_transforms(result: daskmem.Result) -> float:
    """Those of the channels and the fields; and in each band, a synthesis a channel and one analysis."""
    grids = [(result.nside, result.lmax, len(result.channels), len(result.fields))]
    for band in result._run["local"]["bands"] if result.local else ():
        grids.append((band["nside"], band["stop"] - 1, 1, len(band["channels"])))
    return sum(np.dot(counts, transform_times(nside, lmax)) for nside, lmax, *counts in grids)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--nside", type=int, default=1024)
    options = parser.parse_args()
    warnings.simplefilter("ignore", daskmem.Notice)
    run = daskmem.simulate(
        options.out / "sky", nside=options.nside, lmax=5 * options.nside // 2, instrument="paper"
    )
    print("| run | a further realisation / its transforms | repeats |\n|---|--:|--:|")
    runs = {
        "local CMB": run.replace(components=[]),
        "8 fields, Wiener": run.replace(solver={"method": "wiener"}),
        "8 fields, MEM": run,
    }
    for title, own in runs.items():
        result, ratios = daskmem.separate(own, options.out / "result", report=False), []
        for _ in range(3):
            one, three = (seconds(result, [run] * count, options.out / "applied") for count in (1, 3))
            ratios.append((three - one) / 2 / bare_transforms(result))
        print(
            f"| {title} | {np.median(ratios):.2f} | {', '.join(f'{ratio:.2f}' for ratio in ratios)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
