"""Check stated errors against many small skies whose noise has a knee at l = 100.

    python pipelines/noise.py --skies 100

The noise is given as keys, only through splits, or through splits with a stated rms that is 30% too high or
too low. A pull is the CMB's (C_l - theory) / stated error.
"""

import argparse
import warnings

import numpy as np

import daskmem
from daskmem.io.tables.theory import cmb_spectrum
from daskmem.run.resolve.components import fields_of
from daskmem.simulator.realistic import RealisticSky
from daskmem.simulator.sky import COMPONENTS, Sky
from daskmem.simulator.survey import Survey, latitude_cut
from daskmem.sky.instruments import INSTRUMENTS

KNEE = (100, -1.5)
NO_KEYS = dict.fromkeys(("variance", "knee_ell", "knee_slope"))
NOISES = {
    "taken as white": lambda c, i: c.replace(
        splits=None, map=np.mean(c.splits, 0), knee_ell=None, knee_slope=None
    ),
    "keys": lambda c, i: c.replace(splits=None, map=np.mean(c.splits, 0)),
    "splits alone": lambda c, i: c.replace(**NO_KEYS),
    "splits, keys 30% off": lambda c, i: c.replace(variance=c.variance * (1.3, 0.7)[i % 2] ** 2),
}
MODEL = [COMPONENTS[name] for name in ("cmb", "tsz", "synchrotron", "freefree", "dust")]


def one_sky(seed: int, nside: int, local: bool, noises: list[str], cut_degrees: float) -> dict:
    """By noise: the pulls (l from 2), and the stated and the real squared error of the map."""
    if local:
        sky = RealisticSky(nside, 2 * nside, seed, {"dust": 1.0, "synchrotron": 0.1}, {})
    else:
        sky = Sky(nside, 2 * nside, seed, {}, {"ksz": np.zeros(12 * nside**2)})
    survey = Survey(sky, INSTRUMENTS["planck2018"], "scan", knee=KNEE, splits=True)
    channels, found = [survey.channel(index) for index in range(len(survey.detectors))], {}
    keys = {"mask": latitude_cut(nside, cut_degrees), "fill": "smooth"} if cut_degrees else {}
    for name in noises:
        given = [NOISES[name](channel, index) for index, channel in enumerate(channels)]
        result = daskmem.separate(
            daskmem.Run(lmax=sky.lmax, channels=given, components=[] if local else MODEL, **keys)
        )
        truth = sky.synthesise(sky.truth(fields_of(MODEL[0])[0]), survey.window(result.fwhm_arcmin))
        error, (power, sigma) = result.map("cmb") - truth, result.spectrum("cmb")
        found[name] = (
            (power - cmb_spectrum(sky.lmax))[2:] / sigma[2:],
            result.map_error("cmb") ** 2,
            np.var(error[keys.get("mask", slice(None))]),
        )
    return found


def summary(skies: list[dict], name: str) -> tuple[float, float, float, float]:
    """The stated and the real rms error, and the pulls' mean and width."""
    pulls, stated, real = (np.array(values) for values in zip(*(sky[name] for sky in skies), strict=True))
    return np.sqrt(stated.mean()), np.sqrt(real.mean()), pulls.mean(), pulls.std()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--skies", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--nside", type=int, default=64)
    parser.add_argument("--cut-degrees", type=float, default=0)
    parser.add_argument("--solve", choices=["model", "local"], nargs="+", default=["model", "local"])
    parser.add_argument("--noise", choices=NOISES, nargs="+", default=list(NOISES))
    options = parser.parse_args()
    warnings.simplefilter("ignore", daskmem.Notice)
    seeds = range(options.first_seed, options.first_seed + options.skies)
    print("| solve | noise | stated error, uK | real | mean pull | width |\n|---|---|--:|--:|--:|--:|")
    for solve in options.solve:
        skies = [
            one_sky(seed, options.nside, solve == "local", options.noise, options.cut_degrees)
            for seed in seeds
        ]
        for name in options.noise:
            print(
                "| {} | {} | {:.2f} | {:.2f} | {:+.3f} | {:.3f} |".format(solve, name, *summary(skies, name)),
                flush=True,
            )


if __name__ == "__main__":
    main()
