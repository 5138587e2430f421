"""The local CMB on realistic skies, beside a needlet ILC and the per-mode solve.

    python pipelines/local.py TEMPLATES --out out/local [--broom-python ENV/bin/python]

TEMPLATES is the folder that template_sky.py needs. Residuals are rms in uK at 15 arcmin. "Inside" is the
73% of the sky that is faintest at 30 and 353 GHz. BROOM is slow, so its maps in --out are used again.
"""

import argparse
import subprocess
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path

import healpy as hp
import numpy as np
import template_sky

import daskmem

ARCMIN, SKY_FRACTION = 15, 0.73
PEERS = Path(__file__).parents[1] / "benchmarks" / "peers.py"
BROOM_SETTINGS = ["0.001", "0.003", "0.01", "0.003 50 100 200 300 400", "0.003 200 400"]  # ilc_bias, peaks
MODEL = [{"kind": kind} for kind in ("cmb", "tsz", "synchrotron", "freefree")]
MODEL.append({"kind": "dust", "expand": {"temperature": 1, "beta": 1}})


def faint_sky(run: daskmem.Run) -> np.ndarray:
    maps = [hp.read_map(run.channels[index].map.file, dtype=float) for index in (0, 6)]
    brightness = hp.smoothing(sum(values / values.std() for values in maps), np.radians(3), iter=0)
    return brightness < np.quantile(brightness, SKY_FRACTION)


def true_map(run: daskmem.Run, field: str) -> np.ndarray:
    pixels, header = hp.read_map(run.truth / f"{field}.fits", h=True, dtype=float)
    extra = np.sqrt(ARCMIN**2 - dict(header)["BEAMFWHM"] ** 2)
    return hp.smoothing(pixels, np.radians(extra / 60), lmax=run.lmax, iter=3)


def separated(run: daskmem.Run, field: str = "cmb", **changes) -> np.ndarray:
    return daskmem.separate(run.replace(output={"fwhm_arcmin": ARCMIN}, **changes)).map(field)


def realistic_row(simulate, folder: Path, broom: str | None) -> dict[str, float]:
    run = simulate(folder)
    inside, truth, y = faint_sky(run), true_map(run, "cmb"), true_map(run, "tsz")
    errors = {"local": separated(run) - truth, "model": separated(run, components=MODEL) - truth}
    masked = separated(run, mask=inside) - truth
    row = {"local, masked": masked[inside].std(), "its offset": abs(masked[inside].mean())}
    row["local, gain errors"] = (separated(simulate(folder.with_name("gains"), gain_rms=0.005)) - truth)[
        inside
    ].std()
    row["y, local"] = (
        1e6 * (separated(run, "tsz", components=[{"kind": "tsz", "local": True}]) - y)[inside].std()
    )
    row["y, model"] = 1e6 * (separated(run, "tsz", components=MODEL) - y)[inside].std()
    tries = []
    for setting in BROOM_SETTINGS if broom else ():
        if not (out := folder.with_name(f"broom {folder.name} {run.lmax} {setting}.fits")).exists():
            subprocess.run(
                [broom, PEERS, "broom", folder, out, *setting.split()], check=True, capture_output=True
            )
        tries.append(hp.read_map(out) - truth)
    for name, candidates in {**{name: [error] for name, error in errors.items()}, "BROOM": tries}.items():
        if candidates:
            row[name] = min(error[inside].std() for error in candidates)
            row[f"{name}, whole sky"] = min(error.std() for error in candidates)
    return row


def paper_row(folder: Path, nside: int, seed: int) -> dict[str, float]:
    run = daskmem.simulate(folder, nside=nside, seed=seed, instrument="paper")
    wrong = daskmem.simulate(
        folder.with_name("gains"), nside=nside, seed=seed, instrument="paper", gain_rms=0.005
    )
    truth, outside = (
        true_map(run, "cmb"),
        np.abs(hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1]) > 10,
    )
    whole = {
        "local": separated(run, components=[]),
        "right model": separated(run),
        "right model, gain errors": separated(wrong),
        "the same, gains fitted": separated(wrong, calibration="fit"),
    }
    row = {name: (cmb - truth).std() for name, cmb in whole.items()}
    for fill in ("zero", "smooth"):
        row[f'right model, 10° cut, fill = "{fill}"'] = (separated(run, mask=outside, fill=fill) - truth)[
            outside
        ].std()
    return row


def print_table(columns: dict[str, list[dict[str, float]]]) -> None:
    print("| | " + " | ".join(columns) + " |\n|---|" + "--:|" * len(columns))
    for name in next(iter(columns.values()))[0]:
        cells = (", ".join(f"{row[name]:.2f}" for row in rows) for rows in columns.values())
        print(f"| {name} | " + " | ".join(cells) + " |")
    print(flush=True)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("templates", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--nside", type=int, default=256)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--broom-python", help="an interpreter that has cmbroom")
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore", daskmem.Notice)
    skies = {
        "realistic": partial(daskmem.simulate, sky="realistic"),
        "templates": partial(template_sky.simulate, options.templates),
    }
    columns, seeds = defaultdict(list), range(options.seeds)
    for name, simulate in skies.items():
        for seed in seeds:
            seeded = partial(simulate, nside=options.nside, seed=seed)
            columns[name].append(realistic_row(seeded, options.out / f"{name}{seed}", options.broom_python))
    print_table(columns)
    print_table(
        {"the paper's sky": [paper_row(options.out / f"paper{seed}", options.nside, seed) for seed in seeds]}
    )


if __name__ == "__main__":
    main()
