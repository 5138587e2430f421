"""An IQU run, FITS to FITS, against the bare transforms that it needs.

    python benchmarks/polarised.py --out out/polarised_benchmark

The paper's sky and instrument: nine channels, of which seven are polarised, each with a noise pattern of its
own. The baseline is a transform for each of those, and for each field of the model.
"""

import argparse
import shutil
from pathlib import Path

import numpy as np
from measure import run_separation, transform_times

import daskmem


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--nside", type=int, default=1024)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    nside, sky, out = arguments.nside, arguments.out / "sky", arguments.out / "result"
    lmax = 5 * nside // 2
    if not (sky / "run.toml").exists():
        daskmem.simulate(
            sky, nside=nside, lmax=lmax, instrument="paper", noise="scan-per-channel", stokes="IQU"
        )
    text = (sky / "run.toml").read_text()
    (sky / "local.toml").write_text(text[: text.index("[[component]]")])

    small = daskmem.simulate(arguments.out / "small", nside=16, instrument="paper", stokes="IQU")
    for components in (small.components, []):  # so that no timed run compiles
        daskmem.separate(small.replace(components=components))

    rows, stages = {"run.toml": [], "local.toml": []}, {}
    for repeat in range(arguments.repeats):
        baseline = np.dot([9, 8], transform_times(nside, lmax, repeats=1))
        baseline += np.dot([7, 5], transform_times(nside, lmax, repeats=1, spin=2))
        for name, found in list(rows.items())[: 1 if repeat else 2]:  # the slow local run is timed once
            shutil.rmtree(out, ignore_errors=True)
            seconds, peak = run_separation(sky / name, out, "--no-report")
            found.append((seconds / baseline, peak / 1e9))
            stages[name] = {stage: own / baseline for stage, own in daskmem.Result(out).seconds.items()}
    print("| run | time / baseline | peak memory, GB |\n|---|--:|--:|")
    for title, found in zip(("8 fields, 5 of them polarised", "local CMB"), rows.values(), strict=True):
        ratios, peaks = np.transpose(found)
        spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
        print(f"| {title} | {np.median(ratios):.2f} ({spread}) | {peaks.max():.2f} |")
    print(f"\nThe last baseline was {baseline:.1f} s. Stages over it:")
    for name, times in stages.items():
        print(f"{name}: " + ", ".join(f"{stage} {ratio:.2f}" for stage, ratio in times.items()))


if __name__ == "__main__":
    main()
