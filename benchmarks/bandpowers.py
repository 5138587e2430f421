"""What [tensors] and [spectra] add to a run.

    python benchmarks/bandpowers.py --out out/bandpower_benchmark

Runs with and without the table take turns, FITS to FITS and with no report.
"""

import argparse
import shutil
from pathlib import Path

import healpy as hp
import numpy as np
from measure import run_separation

import daskmem
from daskmem.simulator.survey import latitude_cut

MEMORY = "900MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--nside", type=int, default=1024)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    small, large, out = (options.out / name for name in ("litebird", "paper", "result"))
    daskmem.simulate(small, nside=64, instrument="litebird", sky="realistic", stokes="QU")
    daskmem.simulate(large, nside=options.nside, lmax=5 * options.nside // 2, instrument="paper")
    hp.write_map(
        large / "analysis.fits", latitude_cut(options.nside, 20), dtype=np.uint8, coord="G", overwrite=True
    )
    model, masked = (large / "run.toml").read_text(), '[spectra]\nmask = "analysis.fits"'
    cases = {
        "[tensors], 15 channels at nside 64": (small, (small / "run.toml").read_text(), "[tensors]"),
        "[spectra], local CMB": (large, model[: model.index("[[component]]")], "[spectra]"),
        "[spectra], 8 fields": (large, model, "[spectra]"),
        "the same, with an analysis mask": (large, model, masked),
    }
    print("| table | time with / without | seconds added | peak memory, GB |\n|---|--:|--:|--:|")
    for title, (folder, text, table) in cases.items():
        found = np.zeros((options.repeats + 1, 2, 2))
        for turn, added in np.ndindex(found.shape[:2]):  # the first turn warms the caches
            shutil.rmtree(out, ignore_errors=True)
            (folder / "timed.toml").write_text(f"{text}\n{table * added}\n")
            found[turn, added] = run_separation(folder / "timed.toml", out, "--no-report", "--memory", MEMORY)
        (without, _), (seconds, peak) = found[1:].transpose(1, 2, 0)
        ratio, more = np.median(seconds / without), np.median(seconds - without)
        print(f"| {title} | {ratio:.2f} | {more:.1f} | {peak.max() / 1e9:.2f} |", flush=True)


if __name__ == "__main__":
    main()
