"""What each further realisation costs in `apply`, FITS to FITS, against the bare transforms that it needs.

    python benchmarks/apply.py --out out/apply_benchmark

That is the time for five sets of maps less the time for one, over four.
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
    total = np.dot([len(result.channels), len(result.fields)], transform_times(result.nside, result.lmax))
    for band in result._run["local"]["bands"] if result.local else ():
        total += np.dot([1, len(band["channels"])], transform_times(band["nside"], band["stop"] - 1))
    return total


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
    for title, own in {"local CMB": run.replace(components=[]), "8 fields, MEM": run}.items():
        result, ratios = daskmem.separate(own, options.out / "result", report=False), []
        for _ in range(3):
            one, five = (seconds(result, [run] * count, options.out / "applied") for count in (1, 5))
            ratios.append((five - one) / 4 / bare_transforms(result))
        print(
            f"| {title} | {np.median(ratios):.2f} | {', '.join(f'{ratio:.2f}' for ratio in ratios)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
