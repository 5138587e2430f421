"""Forecast the ratio of tensors to scalars: simulate many skies, and fit r to each with [tensors].

    python pipelines/forecast_r.py --instrument litebird --r 0 --skies 20
    python pipelines/forecast_r.py --instrument litebird so_sat --galaxy all --r 0 0.005 --skies 50 \\
        --templates FOLDER --hits nhits_SAT_r7.FITS

The Galaxy is the simulator's, or with --templates PySM's d1 and s1. Nothing is delensed.
With --cleaned, the CMB's map is made too, and r is also fitted to its BB. That takes three times as long.
"""

import argparse
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import healpy as hp
import numpy as np
import template_sky
from threadpoolctl import threadpool_limits

import daskmem
from daskmem.api.checking import check_run
from daskmem.base.errors import Findings
from daskmem.engine.maker import Maker
from daskmem.engine.resources import acquire
from daskmem.io.store.folder import Folder
from daskmem.io.store.reading import Store
from daskmem.io.store.writing import writing_to
from daskmem.result.bandpower_diagnosis import LEAST_PTE
from daskmem.simulator.galaxies import GALAXIES
from daskmem.simulator.realistic import RealisticSky
from daskmem.simulator.survey import Survey
from daskmem.sky.instruments import INSTRUMENTS
from daskmem.stages.pipeline import run_stages
from daskmem.stages.tensors.posterior import tensor_posterior

LOWEST = {"so_sat": 30}  # a ground survey filters out the larger scales
HEADINGS = (
    "instrument",
    "Galaxy",
    "r",
    "bias",
    "bias / sigma",
    "scatter",
    "sigma",
    "pulls' width",
    "covered",
    "warned",
)


def galactic_hits(path: Path, nside: int) -> np.ndarray:
    hits = hp.read_map(path, dtype=float)
    angles = hp.Rotator(coord="GC")(*hp.pix2ang(nside, np.arange(12 * nside**2)))
    return hits[hp.ang2pix(hp.get_nside(hits), *angles)]


def simulated_run(instrument, galaxy, r, seed, nside=64, templates=None, hits=None, **keys) -> daskmem.Run:
    """As `daskmem.simulate` would write it, but in memory."""
    maps = template_sky.templates(templates, nside, seed, polarised=True) if templates else {}
    for name in ("dust", "synchrotron") if templates else ():
        maps[name], maps[f"{name}_p"] = maps[name][0], maps[name][1:]
    on_ground = instrument == "so_sat"
    maps |= {"hits": galactic_hits(hits, nside)} if hits and on_ground else {}
    sky = RealisticSky(nside, 2 * nside, seed, {"dust": 1.0, "synchrotron": 0.1}, maps, r)
    detectors = tuple(own for own in INSTRUMENTS[instrument] if own.depth_p)
    survey = Survey(sky, detectors, "patch" if on_ground else "scan", stokes="QU", galaxy=galaxy, **keys)
    channels = list(map(survey.channel, range(len(detectors))))
    return daskmem.Run(
        lmax=sky.lmax, stokes="QU", channels=channels, tensors={"lmin": LOWEST.get(instrument, 2)}
    )


def fitted_r(run: daskmem.Run) -> dict:
    """`separate(run).fitted["r"]`, from only the stages that it needs."""
    with tempfile.TemporaryDirectory() as folder, acquire(1) as resources:
        store = Store.inside(Folder.at(folder))
        checked = check_run(run, resources, Findings(quiet=True), store, report=False)
        with writing_to(store) as writer:
            maker = Maker(writer, resources.runner, checked.plan)
            return tensor_posterior(run_stages(checked.jobs, maker, [tensor_posterior])).summary["fitted"][
                "r"
            ]


def fit_r(spectra: np.ndarray, lowest: int) -> tuple[np.ndarray, float]:
    """Each sky's likeliest r, which may be below 0, and its error, from a map's BB (sky, C_l and sigma, l).

    The likelihood is Gaussian, with the skies' mean variance. A sky's own would favour its low values.
    """
    lmax, variance = spectra.shape[-1] - 1, np.mean(spectra[:, 1, lowest:] ** 2, axis=0)
    lensing = daskmem.theory_spectrum(lmax, "BB")[lowest:]
    tensors = daskmem.theory_spectrum(lmax, "BB", r=1, scalars=0)[lowest:]
    information = tensors**2 @ (1 / variance)
    return (spectra[:, 0, lowest:] - lensing) @ (tensors / variance) / information, information**-0.5


def of_one_sky(options, instrument, galaxy, r, seed):
    """The fit of [tensors], and with --cleaned the map's BB."""
    warnings.simplefilter("ignore", daskmem.Notice)
    run = simulated_run(instrument, galaxy, r, seed, options.nside, options.templates, options.hits)
    if not options.cleaned:
        return fitted_r(run), None
    result = daskmem.separate(run, workers=1)
    return result.fitted["r"], result.spectrum("cmb", "BB")


def summary(fits: list[dict], r: float) -> list[str]:
    """In units of 0.001."""
    value, sigma, limit, pte = (
        np.array([own[key] for own in fits]) for key in ("value", "sigma", "upper_95", "pte")
    )
    bias, scatter = 1e3 * (value.mean() - r), 1e3 * value.std(ddof=1)
    return [
        f"{bias:+.2f} ± {scatter / len(fits) ** 0.5:.2f}",
        f"{bias / (1e3 * sigma.mean()):+.2f}",
        *(f"{x:.2f}" for x in (scatter, 1e3 * sigma.mean(), np.std((value - r) / sigma, ddof=1))),
        *(f"{np.mean(share):.0%}" for share in (limit >= r, pte < LEAST_PTE)),
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--instrument", nargs="+", default=["litebird"], choices=INSTRUMENTS)
    parser.add_argument("--galaxy", nargs="+", default=["plain"], choices=[*GALAXIES, "all"])
    parser.add_argument("--r", type=float, nargs="+", default=[0.0])
    parser.add_argument("--skies", type=int, default=20)
    parser.add_argument(
        "--seed", type=int, default=0, help="of the first sky; each row goes on from the last"
    )
    parser.add_argument("--nside", type=int, default=64)
    parser.add_argument("--templates", type=Path)
    parser.add_argument(
        "--hits", type=Path, help="the SAT's, an equatorial map; or else the simulator's patch"
    )
    parser.add_argument("--cleaned", action="store_true")
    options = parser.parse_args(arguments)
    headings = [*HEADINGS, *["cleaned BB: bias", "its sigma"] * options.cleaned]
    print(f"In units of 0.001:\n\n| {' | '.join(headings)} |\n|---|---|" + "--:|" * (len(headings) - 2))
    rows = product(options.instrument, GALAXIES if "all" in options.galaxy else options.galaxy, options.r)
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        for number, (instrument, galaxy, r) in enumerate(rows):
            seeds = options.seed + number * options.skies + np.arange(options.skies)
            fits, spectra = zip(
                *pool.map(partial(of_one_sky, options, instrument, galaxy, r), seeds.tolist()), strict=True
            )
            cells = [instrument, galaxy, f"{1e3 * r:g}", *summary(fits, r)]
            if options.cleaned:
                found, sigma = fit_r(np.array(spectra), LOWEST.get(instrument, 2))
                cells += [f"{1e3 * (found.mean() - r):+.2f}", f"{1e3 * sigma:.2f}"]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
