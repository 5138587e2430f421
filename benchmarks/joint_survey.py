"""Planck at nside 2048 with three CAR channels at 2 arcmin on 40% of the sky: time and memory.

    python benchmarks/joint_survey.py FOLDER [--nside 2048] [--memory 2GB]

The maps are made in FOLDER once, and take 4 GB. The baseline is a transform for each channel and for each
of eight fields, as in the other benchmarks. The CAR maps are made twice: in Planck's frame, and in the
equatorial one, from which the run must rotate them. That run's baseline has three bare rotations too.
"""

import argparse
import shutil
import time
from pathlib import Path

import ducc0
import numpy as np
from astropy.io import fits
from dask.system import CPU_COUNT
from measure import run_separation, transform_times

import daskmem
from daskmem.io.maps.frames import rotation
from daskmem.kernels.sphere.modes import mode_count
from daskmem.kernels.sphere.rotation import rotate_alm
from daskmem.simulator.sky import Sky
from daskmem.sky.bands import Band
from daskmem.sky.beams import gaussian_beam
from daskmem.sky.instruments import INSTRUMENTS
from daskmem.sky.units import UK_CMB

FIELDS, SOUTH, NORTH = 8, -40.0, 9.05  # those latitudes hold 40% of the sky
DEPTHS = 14, 14, 64  # uK arcmin


def write_patch(path: Path, values: np.ndarray, first_row: int, rings: int, frame: str, unit: str) -> None:
    """Rows of a Fejer grid, from north to south."""
    step, axes = 180 / rings, ("RA---CAR", "DEC--CAR") if frame == "C" else ("GLON-CAR", "GLAT-CAR")
    header = fits.Header(dict(zip(("CTYPE1", "CTYPE2"), axes, strict=True)))
    header.update(CDELT1=step, CDELT2=-step, CRVAL1=180.0, CRVAL2=0.0, BUNIT=unit)
    header.update(CRPIX1=rings + 1.0, CRPIX2=rings / 2 + 0.5 - first_row)
    fits.writeto(path, values.astype(np.float32), header, overwrite=True)


def make(folder: Path, nside: int) -> None:
    daskmem.simulate(folder, nside=nside)
    lmax, rings = 2 * nside, 5400 * nside // 2048
    sky, random = Sky(nside, lmax, 0, {"dust": 1.0, "synchrotron": 0.0}, {}), np.random.default_rng(0)
    first, stop = (round((90 - latitude) / 180 * rings) for latitude in (NORTH, SOUTH))
    theta = (np.arange(first, stop) + 0.5) * np.pi / rings
    planck = (folder / "run.toml").read_text().partition("[[component]]")[0]
    texts = dict.fromkeys("GC", 'coverage = "each"\nframe = "G"\n' + planck)
    for detector, depth in zip(INSTRUMENTS["act_dr6"], DEPTHS, strict=True):
        # The pixels' window is taken as a Gaussian, which is near enough for timing.
        window = gaussian_beam(np.hypot(detector.fwhm_arcmin, 0.65 * 10800 / rings), lmax)
        galactic = sky.emission(Band.single(detector.ghz), UK_CMB) * window[sky.ell]
        weight = np.outer((10800 / rings / depth) ** 2 * np.sin(theta), np.ones(2 * rings))
        for frame in texts:
            alm = (
                galactic if frame == "G" else rotate_alm(galactic.copy(), lmax, rotation("G", "C"), CPU_COUNT)
            )
            grid = {"geometry": "F1", "ntheta": rings, "nphi": 2 * rings}
            values = ducc0.sht.synthesis_2d(alm=alm[None], spin=0, lmax=lmax, nthreads=CPU_COUNT, **grid)[0]
            values, name = (
                values[first:stop] + random.normal(size=weight.shape) / np.sqrt(weight),
                detector.name + frame,
            )
            write_patch(folder / f"{name}.fits", values, first, rings, frame, "uK_CMB")
            write_patch(folder / f"{name}_ivar.fits", weight, first, rings, frame, "uK_CMB^-2")
            texts[frame] += (
                f'[[channel]]\nname = "{detector.name}"\nmap = "{name}.fits"\n'
                f'inverse_variance = "{name}_ivar.fits"\n'
                f"frequency_ghz = {detector.ghz}\nfwhm_arcmin = {detector.fwhm_arcmin}\n"
            )
    for name, text in {"planck": planck, "one_frame": texts["G"], "rotated": texts["C"]}.items():
        (folder / f"{name}.toml").write_text(text)


def rotation_time(lmax: int) -> float:
    alm, started = np.ones(mode_count(lmax), np.complex64), time.perf_counter()
    rotate_alm(alm, lmax, rotation("C", "G"), CPU_COUNT)
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--nside", type=int, default=2048)
    parser.add_argument("--memory", default="2GB")
    options = parser.parse_args()
    if not (options.folder / "rotated.toml").exists():
        make(options.folder, options.nside)
    print("| run | baseline, s | time / baseline | peak memory, GB |\n|---|--:|--:|--:|")
    for name, (channels, rotations) in {"planck": (9, 0), "one_frame": (12, 0), "rotated": (12, 3)}.items():
        baseline = np.dot([channels, FIELDS], transform_times(options.nside, 2 * options.nside))
        baseline += rotations and rotations * rotation_time(2 * options.nside)
        shutil.rmtree(out := options.folder / "result", ignore_errors=True)
        seconds, peak = run_separation(
            options.folder / f"{name}.toml", out, "--memory", options.memory, "--no-report"
        )
        print(f"| {name} | {baseline:.1f} | {seconds / baseline:.2f} | {peak / 1e9:.2f} |", flush=True)
    shutil.rmtree(out)


if __name__ == "__main__":
    main()
