"""Whether bandpowers scatter as their covariance says, and whether they agree with NaMaster's.

    python pipelines/bandpowers.py --skies 100 [--namaster-python ENV/bin/python]

The CMB is seen by three channels with uneven noise, on a full sky, with a Galactic cut, and on a patch.
With --realistic it is cleaned from LiteBIRD's channels on the realistic sky instead.
`ENV` needs NaMaster, from conda-forge. It gets the taper that daskmem wrote, and the true spectra.
"""

import argparse
import subprocess
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import healpy as hp
import numpy as np
from threadpoolctl import threadpool_limits

import daskmem
from daskmem.simulator.hits import hit_map, patch_hits
from daskmem.simulator.polarised import PolarisedSky
from daskmem.simulator.sky import Sky
from daskmem.simulator.survey import latitude_cut

PAIRS = ("TT", "TE", "TB", "EE", "EB", "BB")
EDGES = {"full sky": [2, 7, 13, 20], "Galactic cut": [2, 7, 13, 20], "patch": [2, 20]}
LOW, WIDTH = 20, 12  # the end of the lowest bands, and the width of the others
DEPTH = 3.0  # uK arcmin in Q and U, for each of the channels


def cmb_run(region: str, nside: int, seed: int, even: bool = False, splits: bool = False) -> daskmem.Run:
    sky, random = Sky(nside, 2 * nside, seed, {}, {}), np.random.default_rng([seed, 1])
    hits = patch_hits(nside) if region == "patch" else hit_map(nside)
    seen = latitude_cut(nside, 20) if region == "Galactic cut" else hits > 0.05 * hits.max()
    seen |= region == "full sky"
    pattern = np.ones(len(hits)) if even else np.mean(hits[seen]) / np.maximum(hits, 1e-3)
    variance = (DEPTH / hp.nside2resol(nside, arcmin=True)) ** 2 * pattern * [[0.5], [1], [1]]
    ones = np.ones(sky.lmax + 1)
    cmb = np.vstack([sky.synthesise(own, ones) for own in (sky.amplitudes["cmb"], PolarisedSky(sky).cmb)])
    channels = []
    for ghz in (90, 150, 220):
        noise, difference = np.sqrt(variance) * random.normal(size=(2, *cmb.shape))
        maps = (
            {"splits": [cmb + noise + difference, cmb + noise - difference]}
            if splits
            else {"map": cmb + noise}
        )
        channels.append(
            {
                "name": ghz,
                "frequency_ghz": ghz,
                "unit": "uK_CMB",
                "fwhm_arcmin": 0,
                "variance": variance,
                **maps,
            }
        )
    keys = {"pixel_window": False, "mask": None if seen.all() else seen, "components": [{"kind": "cmb"}]}
    return daskmem.Run(
        lmax=sky.lmax, stokes="IQU", channels=channels, spectra={"bins": edges_of(region, nside)}, **keys
    )


def edges_of(region: str, nside: int) -> list[int]:
    return [*EDGES[region], *range(LOW + WIDTH, 2 * nside - 7, WIDTH)]


def chi2(result: daskmem.Result, r: float = 0.0) -> np.ndarray:
    """(pair and then all, 2): over its degrees of freedom, below l = LOW and for all bands."""
    found = []
    for pairs in (*([pair] for pair in PAIRS), PAIRS):
        bands = result.bandpowers("cmb", pairs)
        theory = [
            result.bandpowers("cmb", p).windows @ daskmem.theory_spectrum(result.lmax, p, r=r) for p in pairs
        ]
        misfit, chosen = (
            bands.values - np.concatenate(theory),
            (bands.edges[:, 1] <= LOW, bands.edges[:, 1] > 0),
        )
        pulls, correlation = misfit / bands.sigma, bands.covariance / np.outer(bands.sigma, bands.sigma)
        found.append(
            [pulls[at] @ np.linalg.solve(correlation[at][:, at], pulls[at]) / at.sum() for at in chosen]
        )
    return np.array(found)


def chi2_of_one(region: str, nside: int, realistic: bool, seed: int) -> np.ndarray:
    warnings.simplefilter("ignore", daskmem.Notice)
    if not realistic:
        return chi2(daskmem.separate(cmb_run(region, nside, seed, splits=bool(seed % 2)), workers=1))
    with tempfile.TemporaryDirectory() as folder:
        keys = {"noise": "patch"} if region == "patch" else {"cut_degrees": 20 * (region != "full sky")}
        run = daskmem.simulate(
            folder, nside=nside, seed=seed, instrument="litebird", sky="realistic", stokes="IQU", **keys
        )
        return chi2(daskmem.separate(run.replace(spectra={"bins": edges_of(region, nside)}), workers=1))


def beside_namaster(region: str, nside: int, python: str) -> list[str]:
    """For each pair: the largest difference of the windows over their peak, and of the variances."""
    with tempfile.TemporaryDirectory() as name:
        result, path = (
            daskmem.separate(cmb_run(region, nside, 0, even=True), f"{name}/out", report=False),
            Path(name),
        )
        mask = path / "out/analysis_mask.fits"
        spectra = {pair: daskmem.theory_spectrum(result.lmax, pair) for pair in PAIRS}
        np.savez(
            path / "given.npz",
            mask=hp.read_map(mask) if mask.exists() else np.ones(12 * nside**2),
            edges=edges_of(region, nside),
            noise=np.radians(DEPTH / 60) ** 2 / 3,
            **spectra,
        )
        subprocess.run([python, Path(__file__).with_name("with_namaster.py"), name], check=True)
        theirs, cells = np.load(path / "namaster.npz"), []
        for pair in PAIRS:
            ours = result.bandpowers("cmb", pair)
            apart = np.abs(ours.windows - theirs[f"windows {pair}"]).max(axis=1) / ours.windows.max(axis=1)
            ratio, low = np.abs(ours.sigma**2 / theirs[f"variance {pair}"] - 1), ours.edges[:, 1] <= LOW
            cells.append(f"{apart.max():.2%}; {ratio[~low].max():.0%}, {ratio[low].max():.0%}")
        return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--skies", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--nside", type=int, default=32)
    parser.add_argument("--region", nargs="+", default=list(EDGES), choices=EDGES)
    parser.add_argument("--realistic", action="store_true")
    parser.add_argument("--namaster-python")
    options = parser.parse_args()
    if options.skies:
        print(f"Mean chi^2 over its degrees of freedom: below l = {LOW}, and in all bands\n")
        print(f"| sky | {' | '.join(PAIRS)} | together |\n|---|" + "--:|" * 7)
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        for region in options.region if options.skies else ():
            one, seeds = (
                partial(chi2_of_one, region, options.nside, options.realistic),
                range(options.seed, options.seed + options.skies),
            )
            means = np.mean(list(pool.map(one, seeds)), axis=0)
            print(
                f"| {region} | {' | '.join(f'{low:.2f}, {every:.2f}' for low, every in means)} |", flush=True
            )
    if options.namaster_python:
        print(f"\nLargest differences from NaMaster: windows; variances from l = {LOW} on, and below\n")
        print(f"| sky | {' | '.join(PAIRS)} |\n|---|" + "--:|" * 6)
        for region in options.region:
            cells = beside_namaster(region, options.nside, options.namaster_python)
            print(f"| {region} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
