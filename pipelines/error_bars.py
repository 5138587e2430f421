"""Check the stated errors against the scatter of many small simulations with uneven noise.

    python pipelines/error_bars.py --skies 100

A pull is (estimated C_l - the theory's) / stated error; right errors give a mean of 0 and a width of 1.
"""

import argparse
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import healpy as hp
import numpy as np

import daskmem

BAND = 16


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--skies", type=int, default=100)
    parser.add_argument("--nside", type=int, default=64)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", daskmem.Notice)
    nside = arguments.nside
    outside = np.abs(hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1]) > 10
    pulls, errors = defaultdict(list), defaultdict(list)
    with tempfile.TemporaryDirectory() as scratch:
        sky, out = Path(scratch, "sky"), Path(scratch, "out")
        for seed in range(arguments.skies):
            runs = {"fitted": daskmem.simulate(sky, nside=nside, seed=seed, instrument="paper")}
            runs["true"] = daskmem.read_run(sky / "run_true_priors.toml")
            theory = np.load(sky / "truth" / "prior.npy")[:, 0, 0]
            for cut, mask in (("full", None), ("10° cut", outside)):
                for priors, run in runs.items():
                    result = daskmem.separate(run.replace(mask=mask), out, report=False)
                    power, sigma = result.spectrum("cmb")
                    pulls[cut, priors].append(((power - theory) / sigma)[2:])
                    for name in result.fields if mask is None else ():
                        real = np.mean(
                            (result.map(name) - hp.read_map(sky / "truth" / f"{name}.fits")) ** 2.0
                        )
                        errors[name, priors].append((result.map_error(name) ** 2, real))

    print(f"| sky | priors | mean pull | width | width in bands of {BAND} |\n|---|---|--:|--:|--:|")
    for (cut, priors), rows in pulls.items():
        values = np.array(rows)
        bands = values[:, : values.shape[1] // BAND * BAND].reshape(-1, BAND).sum(axis=1) / np.sqrt(BAND)
        print(f"| {cut} | {priors} | {values.mean():+.3f} | {values.std():.3f} | {bands.std():.3f} |")
    print("\n| stated / real map error | true priors | fitted priors |\n|---|--:|--:|")
    for name in result.fields:
        ratios = (np.sqrt(np.divide(*np.mean(errors[name, priors], axis=0))) for priors in ("true", "fitted"))
        print(f"| {name} | " + " | ".join(f"{ratio:.3f}" for ratio in ratios) + " |")


if __name__ == "__main__":
    main()
