"""A whole run at the paper's size, FITS to FITS, against its baseline of 17 transforms and against two ILCs.

    python benchmarks/paper_scale.py --out out/benchmark [--broom-python ENV/bin/python]

Each channel has a noise pattern of its own, except in the row that says otherwise.
"""

import argparse
import shutil
import sys
from pathlib import Path

import healpy as hp
import numpy as np
from measure import run_process, run_separation, transform_times

import daskmem

SCORE_ARCMIN = 15


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--nside", type=int, default=1024)
    parser.add_argument("--broom-python", help="an interpreter that has cmbroom")
    arguments = parser.parse_args()
    nside, lmax, out = arguments.nside, 5 * arguments.nside // 2, arguments.out / "result"
    sky, alike = arguments.out / "sky", arguments.out / "one_pattern"
    for folder, noise in ((sky, "scan-per-channel"), (alike, "scan")):
        daskmem.simulate(folder, nside=nside, lmax=lmax, instrument="paper", noise=noise)

    text = (sky / "run.toml").read_text()
    (sky / "cmb.toml").write_text(text + '\n[output]\nfields = ["cmb"]\n')
    (sky / "local.toml").write_text(text[: text.index("[[component]]")])
    ours = {
        "daskmem, 8 fields": [sky / "run.toml"],
        "with one noise pattern": [alike / "run.toml"],
        "with the CMB's map alone": [sky / "cmb.toml"],
        "daskmem, local CMB": [sky / "local.toml"],
        "the same in 900 MB": [sky / "local.toml", "--memory", "900MB"],
    }
    baselines, runs, maps, stages = [], {title: [] for title in ours}, {}, {}
    for _ in range(4):  # the first warms the caches
        baselines.append(np.dot([9, 8], transform_times(nside, lmax)))
        for title, (run, *options) in ours.items():
            shutil.rmtree(out, ignore_errors=True)
            runs[title].append(run_separation(run, out, "--no-report", *options))
            result = daskmem.Result(out)
            maps[title], stages[title] = result.map("cmb"), result.seconds
    baseline, extra = (
        np.median(baselines[1:]),
        np.radians(np.sqrt(SCORE_ARCMIN**2 - result.fwhm_arcmin**2) / 60),
    )
    truth, *smoothed = (
        hp.smoothing(m.astype(float), extra, lmax=lmax, iter=0)
        for m in (hp.read_map(sky / "truth/cmb.fits"), *maps.values())
    )
    rows = [
        (title, *np.median(runs[title][1:], axis=0), cmb) for title, cmb in zip(ours, smoothed, strict=True)
    ]
    peers = {
        "hilc": ("harmonic ILC on healpy", sys.executable),
        "broom": ("needlet ILC of cmbroom", arguments.broom_python),
    }
    for method, (title, python) in peers.items():
        if python:
            cmb = arguments.out / f"{method}.fits"
            rows.append(
                (
                    title,
                    *run_process(python, Path(__file__).with_name("peers.py"), method, sky, cmb),
                    hp.read_map(cmb),
                )
            )

    high = np.abs(hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1]) > 30
    print(
        "| method | time / baseline | peak memory, GB | CMB residual, uK | at \\|b\\| "
        "> 30° |\n|---|--:|--:|--:|--:|"
    )
    for title, seconds, peak, cmb in rows:
        print(
            f"| {title} | {seconds / baseline:.2f} | {peak / 1e9:.2f} | {np.std(cmb - truth):.2f} | "
            f"{np.std((cmb - truth)[high]):.2f} |"
        )
    print(f"\nThe baseline was {baseline:.1f} s. Stages over the baseline:")
    for title, times in stages.items():
        print(
            f"{title}: " + ", ".join(f"{stage} {seconds / baseline:.2f}" for stage, seconds in times.items())
        )


if __name__ == "__main__":
    main()
