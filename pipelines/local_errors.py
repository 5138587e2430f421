"""Check the local CMB's response, spectrum and error map against many small realistic skies.

    python pipelines/local_errors.py --skies 100

The response is the cross-spectrum with the true CMB over its spectrum. A pull is (estimated C_l - the
theory's) / stated error. The real noise is found by putting each sky's own noise through its weights.
"""

import argparse
import warnings
from itertools import pairwise

import healpy as hp
import numpy as np
import zarr

import daskmem
from daskmem.api.separation import inspect
from daskmem.base.errors import Findings
from daskmem.io.tables.theory import cmb_spectrum
from daskmem.kernels.local.needlets import cosine_windows, default_peaks
from daskmem.simulator.realistic import RealisticSky
from daskmem.simulator.survey import Survey
from daskmem.sky.instruments import INSTRUMENTS

PLANE_DEGREES = 10


def through_weights(result: daskmem.Result, run: daskmem.Run, maps: np.ndarray) -> np.ndarray:
    """The alm that a full-sky run's stored weights make of other maps, by healpy and the textbook sum."""
    store, lmax = zarr.open_group(f"{result.folder}/run.zarr", mode="r"), result.lmax
    windows = inspect(run, None, None, Findings(quiet=True)).jobs[0].windows
    data, total = [hp.map2alm(values, lmax, iter=0) for values in maps], 0
    for number, h in enumerate(cosine_windows(default_peaks(windows, 1), lmax)):
        zone, tint = store[f"cells/cmb%20{number}/places"][:]
        table, nside, top = store["cell_weights/cmb/T"][number], hp.get_nside(zone), len(h) - 1
        common = windows[: top + 1, windows[top].argmax()] * (np.arange(top + 1) + 0.5)
        shares = np.clip(1 - abs(zone - np.arange(len(table))[:, None]), 0, 1)[:, None] * [1 - tint, tint]
        cleaned = 0
        for alm, window, weights in zip(
            data, windows.T, np.einsum("ztp,ztc->cp", shares, table), strict=True
        ):
            band = hp.almxfl(hp.resize_alm(alm, lmax, lmax, top, top), h * common / window[: top + 1])
            cleaned = cleaned + weights * hp.alm2map(band, nside)
        total = total + hp.resize_alm(
            hp.almxfl(hp.map2alm(cleaned, top, iter=3), h / common), top, top, lmax, lmax
        )
    return total


def one_sky(nside: int, seed: int) -> dict[str, np.ndarray]:
    sky = RealisticSky(nside, 2 * nside, seed, {"dust": 1.0, "synchrotron": 0.1}, {})
    survey = Survey(sky, INSTRUMENTS["planck2018"], "scan")
    channels = [survey.channel(index) for index in range(len(survey.detectors))]
    noise = [
        np.sqrt(c.variance) * sky.random("noise", i).normal(size=c.map.size) for i, c in enumerate(channels)
    ]
    result = daskmem.separate(run := daskmem.Run(lmax=sky.lmax, channels=channels))
    truth, window = sky.amplitudes["cmb"], survey.window(result.fwhm_arcmin)
    power, sigma = result.spectrum("cmb")
    squares = np.square(
        [
            result.error_map("cmb", noise_only=True),
            sky.synthesise(through_weights(result, run, noise), window),
            result.error_map("cmb"),
            result.map("cmb") - sky.synthesise(truth, window),
        ]
    )
    zone = hp.ud_grade(zarr.open_array(f"{result.folder}/run.zarr/zones/cmb/places")[-1, 0], nside).round()
    plane = np.abs(hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1]) < PLANE_DEGREES
    regions = np.array([*((zone == number) & ~plane for number in range(5)), plane])
    return {
        "cross": hp.alm2cl(result.alm("cmb"), truth)[2:] / hp.alm2cl(truth)[2:],
        "pulls": (power - cmb_spectrum(sky.lmax))[2:] / sigma[2:],
        "squares": np.vstack([squares, np.ones(len(plane))]) @ regions.T,
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--skies", type=int, default=100)
    parser.add_argument("--nside", type=int, default=64)
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore", daskmem.Notice)
    skies = [one_sky(options.nside, seed) for seed in range(options.skies)]
    cross, pulls, squares = (np.array([sky[name] for sky in skies]) for name in ("cross", "pulls", "squares"))

    print("| l | response - 1, % | mean pull | width |\n|---|--:|--:|--:|")
    end = 2 * options.nside + 1
    for start, stop in pairwise([*(edge for edge in (2, 10, 25, 50, 90, 200) if edge < end), end]):
        bias, part = 100 * (cross[:, start - 2 : stop - 2].mean(axis=1) - 1), pulls[:, start - 2 : stop - 2]
        print(
            f"| {start} to {stop - 1} | {bias.mean():+.2f} ± {bias.std() / np.sqrt(len(bias)):.2f} "
            f"| {part.mean():+.3f} | {part.std():.3f} |"
        )
    print("\n| region | share of the sky | stated / real noise | stated / real error |\n|---|--:|--:|--:|")
    names = [*(f"zone {number}" for number in range(5)), f"\\|b\\| < {PLANE_DEGREES}°"]
    for name, (noise, real_noise, error, real_error, count) in zip(
        names, squares.mean(axis=0).T, strict=True
    ):
        if count:
            ratios = np.sqrt([noise / real_noise, error / real_error])
            print(f"| {name} | {count / 12 / options.nside**2:.2%} | {ratios[0]:.2f} | {ratios[1]:.2f} |")


if __name__ == "__main__":
    main()
