"""Peak memory and time of large runs under one budget.

    python benchmarks/out_of_core.py --out out/large

Needs about 40 GB of disk, and 8 GB of memory to make the inputs. The skies are plain Gaussian fields,
which are quick to make; the cost of a run hardly depends on its sky. The baseline is one bare transform for
each channel and for each field of the model.
"""

import argparse
import shutil
from pathlib import Path

import healpy as hp
import numpy as np
import tomli_w
from dask.system import CPU_COUNT
from measure import run_separation, transform_times

from daskmem.kernels.sphere.transforms import synthesise
from daskmem.sky.bands import Band
from daskmem.sky.beams import gaussian_beam
from daskmem.sky.instruments import INSTRUMENTS
from daskmem.sky.laws import ModifiedBlackbody
from daskmem.sky.units import UK_CMB

CASES = [(1024, 2048, 9, "I"), (2048, 4096, 9, "I"), (2048, 4096, 9, "IQU"), (4096, 8192, 3, "I")]
POLARISED_CHANNELS, POLARISED_FIELDS = 7, 6


def write_inputs(folder: Path, nside: int, lmax: int, count: int, stokes: str) -> int:
    """NESTED files of map and variance, as Planck's are, and run.toml. Returns the number of fields."""
    folder.mkdir(parents=True)
    random, ell, channels = np.random.default_rng(0), hp.Alm.getlm(lmax)[0], []
    cmb, dust = random.normal(size=(2, 2 * len(ell))).view(complex) * 50 / (ell + 1.0) ** 1.2
    for index, detector in enumerate(INSTRUMENTS["planck2018"][slice(9) if count == 9 else slice(4, 7)]):
        band = Band.single(detector.ghz)
        dustiness = band.reading(ModifiedBlackbody(353, 19.6, 1.55).intensity(band.ghz), UK_CMB)
        alm = (cmb + dustiness * dust) * gaussian_beam(detector.fwhm_arcmin, lmax)[ell]
        pixels = synthesise(alm, nside, lmax, CPU_COUNT).astype(np.float32)
        sigma = 20 + np.linspace(0, 1 + index, len(pixels), dtype=np.float32)
        pixels += sigma * random.standard_normal(len(pixels), np.float32)
        columns, name = [hp.reorder(m, r2n=True) for m in (pixels, sigma**2)], f"{detector.name}.fits"
        names, units = ["I_STOKES", "II_COV"], ["uK_CMB", "uK_CMB^2"]
        if stokes != "I" and index < POLARISED_CHANNELS:  # the same sky, fainter, under new noise
            columns += [
                0.1 * columns[0] + np.sqrt(columns[1]) * random.standard_normal(len(pixels), np.float32)
                for _ in "QU"
            ]
            columns += [factor * columns[1] for factor in (1.1, 0.05, 0.9)]
            names += ["Q_STOKES", "U_STOKES", "QQ_COV", "QU_COV", "UU_COV"]
            units += 2 * units[:1] + 3 * units[1:]
        hp.write_map(
            folder / name, columns, nest=True, dtype=np.float32, column_names=names, column_units=units
        )
        channels.append({"name": detector.name, "map": name, "variance": {"file": name, "column": 1}})
        channels[-1] |= {"frequency_ghz": detector.ghz, "fwhm_arcmin": detector.fwhm_arcmin}
    components = [{"kind": "cmb"}, {"kind": "dust"}]
    if count == 9:
        components[1]["expand"] = {"temperature": 2, "beta": 1}
        components += [{"kind": kind} for kind in ("tsz", "synchrotron", "freefree")]
    run = {
        "lmax": lmax,
        "stokes": stokes,
        "convention": "COSMO",
        "pixel_window": False,
        "channel": channels,
        "component": components,
    }
    (folder / "run.toml").write_text(tomli_w.dumps(run))
    (folder / "local.toml").write_text(tomli_w.dumps({**run, "component": []}))
    return 8 if count == 9 else 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--memory", default="1.5GB")
    parser.add_argument("--largest", type=int, default=4096, help="nside")
    parser.add_argument("--stokes", help="only the cases with these")
    parser.add_argument("--no-local", action="store_true")
    arguments = parser.parse_args()
    cases = [case for case in CASES if case[0] <= arguments.largest and arguments.stokes in (None, case[3])]
    print(
        "| nside | lmax | channels | fields | peak memory, GB | time / baseline |\n|--:|--:|--:|--:|--:|--:|"
    )
    for nside, lmax, count, stokes in cases:
        folder = arguments.out / f"nside{nside}"
        fields = write_inputs(folder, nside, lmax, count, stokes)
        baseline = np.dot([count, fields], transform_times(nside, lmax, repeats=1 if nside > 2048 else 2))
        if stokes != "I":
            baseline += np.dot(
                [POLARISED_CHANNELS, POLARISED_FIELDS], transform_times(nside, lmax, repeats=1, spin=2)
            )
        for name, title in {"run.toml": fields, "local.toml": "local CMB"}.items():
            if name == "run.toml" or (count == 9 and not arguments.no_local):
                seconds, peak = run_separation(folder / name, folder / "result", "--memory", arguments.memory)
                case = f"{nside} | {lmax} | {count}, {stokes} | {title}"
                print(f"| {case} | {peak / 1e9:.2f} | {seconds / baseline:.2f} |", flush=True)
                shutil.rmtree(folder / "result")
        shutil.rmtree(folder)


if __name__ == "__main__":
    main()
