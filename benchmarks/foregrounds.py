"""Local priors and deprojection at the paper's size, against the baseline of paper_scale.py.

python benchmarks/foregrounds.py --out out/foreground_benchmark
"""

import argparse
import shutil
from pathlib import Path

import numpy as np
from measure import run_separation, transform_times

import daskmem

KINDS = ("cmb", "tsz", "cib", "radio", "synchrotron", "freefree", "spinning_dust", "dust")
LOCAL_Y = '[[component]]\nkind = "tsz"\nlocal = true\n'
RUNS = {
    "local priors, 8 fields, in 1 GB": (
        "".join(f'[[component]]\nkind = "{kind}"\n' for kind in KINDS) + '[solver]\npriors = "local"\n',
        ["--memory", "1GB"],
    ),
    "local y": (LOCAL_Y, []),
    "local y, with the CMB and the CIB deprojected": (LOCAL_Y + 'deproject = ["cmb", "cib"]\n', []),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--nside", type=int, default=1024)
    arguments = parser.parse_args()
    nside, lmax = arguments.nside, 5 * arguments.nside // 2
    sky, out = arguments.out / "sky", arguments.out / "result"
    daskmem.simulate(sky, nside=nside, lmax=lmax, instrument="paper", noise="scan-per-channel")
    channels = (sky / "run.toml").read_text().partition("[[component]]")[0]
    baselines, found = [], {title: [] for title in RUNS}
    for _ in range(3):  # the median passes over the first run, which compiles
        baselines.append(np.dot([9, 8], transform_times(nside, lmax)))
        for title, (components, options) in RUNS.items():
            shutil.rmtree(out, ignore_errors=True)
            (sky / "timed.toml").write_text(channels + components)
            found[title].append(run_separation(sky / "timed.toml", out, "--no-report", *options))
    print("| run | time / baseline | peak memory, GB |\n|---|--:|--:|")
    for title, runs in found.items():
        seconds, peak = np.median(runs, axis=0)
        print(f"| {title} | {seconds / np.median(baselines):.2f} | {peak / 1e9:.2f} |")
    print(f"\nThe baseline was {np.median(baselines):.1f} s.")


if __name__ == "__main__":
    main()
