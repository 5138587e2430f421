"""The foreground maps' real and stated errors under local priors, on both realistic skies.

    python pipelines/local_priors.py TEMPLATES --out out/local_priors

TEMPLATES is the folder that template_sky.py needs. All is at 1 degree, and the mean over the seeds. A pair
is at |b| > 20 degrees, and then on the whole sky; for the stated errors, at |b| < 20 degrees.
"""

import argparse
import re
import warnings
from collections import defaultdict
from pathlib import Path

import healpy as hp
import numpy as np
import template_sky

import daskmem
from daskmem.simulator.realistic import RealisticSky, co_response

GALAXY = ("synchrotron", "freefree", "spinning_dust", "dust", "co")
NSIDE, LMAX, FWHM = 256, 256, 60.0  # the sky reaches l = 512, and the run stops where the beam has faded
HIGH = np.abs(hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)[1]) > 20
MOMENTS = {"dust": {"beta": 1, "temperature": 1}, "synchrotron": {"beta": 1}, "spinning_dust": {"peak": 1}}


def simulate(
    sky: str, templates: Path, out: Path, seed: int, sources: bool = False, **options
) -> daskmem.Run:
    polarised = options.get("stokes", "I") != "I"
    maps = template_sky.templates(templates, NSIDE, seed, polarised) if sky == "template" else {}
    maps |= {} if sources else {"radio": np.zeros(12 * NSIDE**2)}
    options = {"instrument": "planck_wmap_haslam", "sky": "realistic", "templates": maps} | options
    run = daskmem.simulate(out, nside=NSIDE, seed=seed, **options)
    made = RealisticSky(NSIDE, run.lmax, seed, {"dust": 1.0, "synchrotron": 0.1}, maps)
    np.savez(run.truth / "parameters.npz", **made.maps)
    return run.replace(lmax=LMAX, output=daskmem.Output(fwhm_arcmin=FWHM))


def components(
    run: daskmem.Run, kinds=("cmb", "tsz", "cib", *GALAXY), expanded=()
) -> list[daskmem.Component]:
    """The simulated channels have no bandpasses, so CO gets their responses."""
    responses = {channel.name: f"{co_response(channel.frequency_ghz)} uK_RJ" for channel in run.channels}
    keys = {"co": {"responses": responses}} | {kind: {"expand": MOMENTS[kind]} for kind in expanded}
    return [daskmem.Component(kind=kind, **keys.get(kind, {})) for kind in kinds]


def with_local_priors(run: daskmem.Run, **options) -> daskmem.Run:
    return run.replace(components=components(run, **options), solver=daskmem.Solver(priors="local"))


def truth(run: daskmem.Run, name: str) -> np.ndarray:
    """With the run's beam and lmax. A sum's name joins its fields' with +."""
    maps = [hp.read_map(run.truth / f"{part}.fits", None, dtype=float) for part in name.split("+")]
    sharpest = min(channel.fwhm_arcmin for channel in run.channels)
    both = np.sum(maps, axis=0)
    both = np.vstack([np.zeros(both.shape[-1]), both]) if run.stokes == "QU" else both
    smoothed = hp.smoothing(both, np.radians(np.sqrt(FWHM**2 - sharpest**2) / 60), lmax=LMAX)
    return smoothed[1:] if run.stokes == "QU" else smoothed


def rms(values: np.ndarray, regions=(HIGH, ...)) -> np.ndarray:
    return np.array([np.sqrt(np.mean(np.atleast_2d(values)[:, region] ** 2.0)) for region in regions])


def scores(run: daskmem.Run, names=GALAXY) -> dict[str, dict[str, np.ndarray]]:
    result, found = daskmem.separate(run), {}
    for name in (*names, *result.sums):
        true = truth(run, name)
        error = result.map(name) - true
        spread = np.array([np.atleast_2d(true)[:, region].std() for region in (HIGH, ...)])
        found[name] = {"true map's rms": spread, "error": rms(error)}
        if run.solver.priors == "local":
            found[name]["stated / real"] = rms(result.error_map(name), (HIGH, ~HIGH)) / rms(
                error, (HIGH, ~HIGH)
            )
            is_warned = name not in result.sums and any(
                name in re.split(r"\W", own) for own in result.notices
            )
            found[name]["share warned"] = np.array([is_warned])
    return found


def with_per_mode(run: daskmem.Run) -> dict[str, dict[str, np.ndarray]]:
    """Beside the per-mode solve of the same components, and the best of three models with moments."""
    found, kinds = scores(with_local_priors(run)), ("cmb", "tsz", *GALAXY)
    same = scores(run.replace(components=components(run)))
    models = (components(run, kinds, list(MOMENTS)[:count]) for count in (1, 2, 3))
    rivals = [scores(run.replace(components=model)) for model in models]
    for name in GALAXY:
        found[name]["per mode"] = same[name]["error"]
        found[name]["per mode, with moments"] = np.min([own[name]["error"] for own in rivals], axis=0)
    return found


def planck_alone(run: daskmem.Run) -> dict[str, dict[str, np.ndarray]]:
    return scores(with_local_priors(run.replace(channels=run.channels[:9])))


def with_local_cmb(run: daskmem.Run) -> dict[str, dict[str, np.ndarray]]:
    cmb, *others = components(run)
    return scores(with_local_priors(run).replace(components=[cmb.replace(local=True), *others]))


def with_radio(run: daskmem.Run) -> dict[str, dict[str, np.ndarray]]:
    return scores(with_local_priors(run, kinds=("cmb", "tsz", "cib", "radio", *GALAXY)))


def polarised(run: daskmem.Run) -> dict[str, dict[str, np.ndarray]]:
    return scores(with_local_priors(run, kinds=("cmb", "synchrotron", "dust")), ("synchrotron", "dust"))


def parameters(run: daskmem.Run) -> dict[str, dict[str, np.ndarray]]:
    """Where each is given. Its true value is weighted by its component's amplitude across the beam."""
    result, found = daskmem.separate(with_local_priors(run)), {}
    with np.load(run.truth / "parameters.npz") as sky:
        for name in result.parameters:
            amplitude, beam = sky[name.partition("_")[0]], np.radians(30_000 / LMAX / 60)
            true = hp.smoothing(amplitude * sky[name], beam) / hp.smoothing(amplitude, beam)
            held = [result.map(name) != hp.UNSEEN]
            error = rms(result.map(name) - true, held)
            found[name] = {"share of the sky": np.mean(held, axis=1), "true scatter": [true[held[0]].std()]}
            found[name] |= {"error": error, "stated / real": rms(result.error_map(name), held) / error}
    return found


CASES = {
    "all channels": (with_per_mode, {}),
    "Planck alone": (planck_alone, {}),
    "gain errors of 1%": (with_local_cmb, {"gain_rms": 0.01}),
    "point sources": (with_radio, {"sources": True}),
    "parameters": (parameters, {}),
    "Q and U": (polarised, {"stokes": "QU"}),
}


def print_table(title: str, rows: dict[tuple[str, str], list[dict[str, np.ndarray]]]) -> None:
    columns = list(next(iter(rows.values()))[0])
    print(f"\n{title}\n\n| sky | field | {' | '.join(columns)} |\n|---|---|{'--:|' * len(columns)}")
    for key, seeds in rows.items():
        means = (np.mean([own.get(column, [np.nan]) for own in seeds], axis=0) for column in columns)
        cells = (", ".join(f"{float(f'{value:.2g}'):g}" for value in mean) for mean in means)
        print(f"| {' | '.join([*key, *cells])} |".replace(" nan ", " "))
    ratios = np.array(
        [own["stated / real"] for key, seeds in rows.items() for own in seeds if "+" not in key[1]]
    )
    print(
        f"\nWithout the sums, stated / real is from {ratios.min():.2f} to {ratios.max():.2f}.",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("templates", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--case", choices=CASES, action="append")
    options = parser.parse_args()
    warnings.simplefilter("ignore", daskmem.Notice)
    for case in options.case or CASES:
        (measure, settings), rows = CASES[case], defaultdict(list)
        for sky in ("simulator", "template"):
            for seed in range(options.seeds):
                for name, own in measure(
                    simulate(sky, options.templates, options.out, seed, **settings)
                ).items():
                    rows[sky, name].append(own)
        print_table(case, rows)


if __name__ == "__main__":
    main()
