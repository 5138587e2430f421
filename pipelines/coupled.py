"""The CMB residual of the coupled solve against iterations, for three kinds of cut.

    python pipelines/coupled.py --nside 256 --out out/coupled

"Near" is the first degree beside a cut, or for the hole in one channel, the hole itself. "Far" is
everything over 30 degrees from the plane that is not near. Residuals are rms at 15 arcmin, in uK.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import healpy as hp
import numpy as np

import daskmem

SCORE_ARCMIN = 15


def discs(nside: int, centres: np.ndarray, degrees: float) -> np.ndarray:
    inside = np.zeros(12 * nside**2, bool)
    for centre in centres / np.linalg.norm(centres, axis=1, keepdims=True):
        inside[hp.query_disc(nside, centre, np.radians(degrees))] = True
    return inside


def cases(run: daskmem.Run, nside: int) -> Iterator[tuple[str, daskmem.Run, np.ndarray, np.ndarray]]:
    """A title, the run, and the near and the far pixels."""
    latitude = np.abs(hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1])
    yield "10° cut", run.replace(mask=latitude > 10), (latitude > 10) & (latitude < 11), latitude > 30

    sources = np.random.default_rng(1).normal(size=(500, 3))
    holes, around = discs(nside, sources, 0.5), discs(nside, sources, 1.5)
    yield "500 holes of radius 0.5°", run.replace(mask=~holes), around & ~holes, (latitude > 30) & ~around

    hole, around = (discs(nside, np.array([[0.3, 0.5, 0.8]]), degrees) for degrees in (10, 11))
    channels = [channel.replace(mask=~hole) if channel.name == "143" else channel for channel in run.channels]
    yield "hole of radius 10° at 143 GHz", run.replace(channels=channels), hole, (latitude > 30) & ~around


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nside", type=int, default=256)
    parser.add_argument("--iterations", type=int, nargs="+", default=[5, 10, 15, 40])
    parser.add_argument("--out", type=Path, required=True)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", daskmem.Notice)
    nside, lmax = arguments.nside, 5 * arguments.nside // 2
    run = daskmem.simulate(arguments.out / "sky", nside=nside, lmax=lmax, instrument="paper")
    truth = hp.read_map(arguments.out / "sky" / "truth" / "cmb.fits", dtype=float)

    print("| cut | iterations | near | far |\n|---|--:|--:|--:|")
    for title, cut_run, near, far in cases(run, nside):
        for iterations in [0, *arguments.iterations]:
            result = daskmem.separate(cut_run.replace(solver={"coupled_iterations": iterations}))
            extra = np.radians(np.sqrt(SCORE_ARCMIN**2 - result.fwhm_arcmin**2) / 60)
            error = hp.smoothing(result.map("cmb") - truth, extra, lmax=lmax, iter=0)
            scores = " | ".join(f"{np.sqrt(np.mean(error[part] ** 2)):.2f}" for part in (near, far))
            print(f"| {title} | {iterations} | {scores} |", flush=True)


if __name__ == "__main__":
    main()
