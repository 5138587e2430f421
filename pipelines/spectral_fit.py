"""Check fitted spectral parameters and their errors against many small skies whose indices are constant.

    python pipelines/spectral_fit.py --skies 100

Each fit starts 0.2 off in both indices and 2 K off in temperature. A pull is (value - truth) / stated error.
"""

import argparse
import warnings

import numpy as np

import daskmem
from daskmem.simulator.realistic import RealisticSky
from daskmem.simulator.survey import Survey, latitude_cut
from daskmem.sky.instruments import INSTRUMENTS
from daskmem.sky.laws import CMB, ModifiedBlackbody, PowerLaw

TRUTH = {"synchrotron.beta": -3.0, "dust.beta": 1.6, "dust.temperature": 20.0}
LAWS = {
    "cmb": CMB(),
    "synchrotron": PowerLaw(30, -3.0),
    "freefree": PowerLaw(30, -2.14),
    "dust": ModifiedBlackbody(353, 20.0, 1.6),
}


class ConstantSky(RealisticSky):
    def emission(self, band, unit):
        return sum(self.amplitudes[name] * law.reading(band, unit) for name, law in LAWS.items())


def one_sky(seed: int, nside: int, cut_degrees: float = 0, expand: bool = False) -> np.ndarray:
    """(2, parameter): value - truth, and the stated error."""
    survey = Survey(ConstantSky(nside, 2 * nside, seed, {}, {}), INSTRUMENTS["planck2018"], "scan")
    signs = np.random.default_rng(seed).choice([-1, 1], 3)
    starts = np.array(list(TRUTH.values())) + signs * [0.2, 0.2, 2]
    dust = {"kind": "dust", "beta": starts[1], "temperature_k": starts[2], "fit": ["beta", "temperature"]}
    components = [
        {"kind": "cmb"},
        {"kind": "synchrotron", "beta": starts[0], "fit": ["beta"]},
        {"kind": "freefree"},
        dust | {"expand": {"temperature": int(expand)}},
    ]
    channels = [survey.channel(index) for index in range(len(survey.detectors))]
    mask = latitude_cut(nside, cut_degrees) if cut_degrees else None
    fitted = daskmem.separate(
        daskmem.Run(lmax=2 * nside, channels=channels, components=components, mask=mask)
    ).fitted
    return np.transpose(
        [(fitted[name]["value"] - truth, fitted[name]["sigma"]) for name, truth in TRUTH.items()]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--skies", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--nside", type=int, default=32)
    options = parser.parse_args()
    warnings.simplefilter("ignore", daskmem.Notice)
    seeds = range(options.first_seed, options.first_seed + options.skies)
    print("| sky | parameter | stated error | mean pull | width |\n|---|---|--:|--:|--:|")
    for title, keys in {
        "full": {},
        "full, temperature expanded": {"expand": True},
        "15° cut": {"cut_degrees": 15},
    }.items():
        offsets, sigmas = np.transpose([one_sky(seed, options.nside, **keys) for seed in seeds], (1, 2, 0))
        for name, pulls, sigma in zip(TRUTH, offsets / sigmas, sigmas, strict=True):
            print(
                f"| {title} | {name} | {np.median(sigma):.2g} | {pulls.mean():+.2f} | {pulls.std():.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
