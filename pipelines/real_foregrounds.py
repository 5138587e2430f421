"""The Galaxy's components from real maps, under local priors, with a figure of them.

    python pipelines/real_foregrounds.py FOLDER --out out/real_foregrounds

FOLDER must hold the files that real_sky.py needs, and two more of Nofi et al. (hnofi/ELC_Paper1):

    h408_dgsm_128_1deg.fits    Haslam et al.'s 408 MHz survey, as reprocessed by Remazeilles et al.
    d240_dgsm_128_1deg.fits    COBE's DIRBE at 240 microns
"""

import argparse
from pathlib import Path

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

import daskmem

# What is not the Galaxy's, in each map's unit: the CMB and radio sources (Wehus et al. 2017), and the CIB
# (Planck 2018 results III; Hauser et al. 1998).
ZERO_LEVELS = {"haslam": 8.9, "545": 0.371, "857": 0.576, "dirbe": 1.1}
GALAXY = ("synchrotron", "freefree", "spinning_dust", "dust")
# Longitude, latitude and radius in degrees; and the centre of some plain sky nearby.
REGIONS = {
    "North Polar Spur": ((30, 35, 4), (50, 35)),
    "Gum Nebula": ((258, -12, 4), (232, -20)),
    "zeta Ophiuchi": ((6.3, 23.6, 3), (350, 32)),
    "Perseus cloud": ((160.3, -18.6, 1), (150, -22)),
}


def real_run(folder: Path, zero_levels: dict[str, float]) -> daskmem.Run:
    run = daskmem.read_run(Path(__file__).with_name("real_sky.toml"))
    channels = [c.replace(map=folder / c.map.file.name) for c in run.channels]
    for name, file, ghz, fwhm, unit, depth in (
        ("haslam", "h408", 0.408, 56, "K_RJ", 0.8),
        ("dirbe", "d240", 1249, 42, "MJy/sr", 0.5),
    ):
        keys = {"frequency_ghz": ghz, "fwhm_arcmin": fwhm, "unit": unit, "depth": f"{depth} {unit} deg"}
        path = folder / f"{file}_dgsm_128_1deg.fits"
        channels.append(daskmem.Channel(name=name, map=path, smoothed_to_arcmin=60, **keys))
    channels = [
        c.replace(map=hp.read_map(c.map.file) - zero_levels[c.name]) if c.name in zero_levels else c
        for c in channels
    ]
    components = [daskmem.Component(kind="cmb", local=True), *(daskmem.Component(kind=k) for k in GALAXY)]
    solver = daskmem.Solver(priors="local")
    return run.replace(channels=channels, components=components, solver=solver, subtract="none")


def regions(result: daskmem.Result) -> dict[str, list[float]]:
    """Each region's brightness in the three fields at 30 GHz, less that of the plain sky."""
    maps, found = [result.map(name) for name in GALAXY[:3]], {}
    for title, ((*centre, radius), beside) in REGIONS.items():
        on, off = (
            hp.query_disc(result.nside, hp.ang2vec(*place, lonlat=True), np.radians(size))
            for place, size in ((centre, radius), (beside, 4))
        )
        found[title] = [pixels[on].mean() - pixels[off].mean() for pixels in maps]
    return found


def draw(result: daskmem.Result, path: Path) -> None:
    figure = plt.figure(figsize=(10, 9.6))
    ticks = np.array([0, 10, 100, 1000])
    for number, name in enumerate(GALAXY, start=1):
        title = f"{name}, {353 if name == 'dust' else 30} GHz"
        scale = {"min": 0, "max": np.arcsinh(ticks[-1] / 10), "cmap": "inferno", "cbar": False}
        hp.mollview(np.arcsinh(result.map(name) / 10), sub=(3, 2, number), title=title, **scale)
        bar = plt.colorbar(plt.gca().images[0], orientation="horizontal", shrink=0.5, pad=0.03)
        bar.set_ticks(np.arcsinh(ticks / 10), labels=[*ticks[:-1], f"{ticks[-1]} µK"])
    hp.mollview(result.map("dust_temperature"), sub=(3, 2, 5), title="dust temperature, K", format="%.1f")
    hp.mollview(result.map("synchrotron_beta"), sub=(3, 2, 6), title="synchrotron index", format="%.2f")
    figure.savefig(path, dpi=90, bbox_inches="tight")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--keep-zero-levels", action="store_true", help="to see what they do")
    options = parser.parse_args()
    found = daskmem.separate(
        real_run(options.folder, {} if options.keep_zero_levels else ZERO_LEVELS), options.out
    )
    for parameter, entry in found.fitted.items():
        print(f"{parameter}: {entry['value']:.3f} +- {entry['sigma']:.3f}")
    print(f"\n| region | {' | '.join(GALAXY[:3])} |\n|---|--:|--:|--:|")
    for region, values in regions(found).items():
        print(f"| {region} | {' | '.join(f'{value:.0f}' for value in values)} |")
    draw(found, options.out / "foregrounds.png")
