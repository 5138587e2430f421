"""Whether polarised spectra and r come out as their errors say, on a full sky and on a ground-based patch.

    python pipelines/polarised_errors.py --skies 100 [--hits nhits_SAT_r7.FITS]

The skies have constant spectral indices. LiteBIRD sees all of them, and the SAT sees a patch with its knees:
that of --hits, an equatorial map, or else the simulator's. Half of the skies have r = 0, and half 0.01.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from forecast_r import fit_r, galactic_hits

import daskmem
from daskmem.io.tables.theory import cmb_spectrum
from daskmem.simulator.polarised import POLARISED
from daskmem.simulator.sky import COMPONENTS, Sky
from daskmem.simulator.survey import Survey
from daskmem.sky.instruments import INSTRUMENTS

METHODS = {"local": [], "model": [COMPONENTS[name] for name in POLARISED]}
LEAK_NSIDE = 160  # so that l = 300 is below 2 nside, above which the pixels themselves leak
RATIOS, LOWEST, BIN = (0.0, 0.01), {"litebird": 2, "so_sat": 30}, 10


def survey_of(instrument: str, sky: Sky, **keys) -> Survey:
    return Survey(
        sky, INSTRUMENTS[instrument], "patch" if instrument == "so_sat" else "scan", stokes="QU", **keys
    )


def spectra_of_one(instrument, nside, hits, methods, seed, **keys) -> np.ndarray:
    """(method, EE BB and EB, C_l and sigma, l)."""
    warnings.simplefilter("ignore", daskmem.Notice)
    sky = Sky(nside, 2 * nside, seed, {}, {} if hits is None else {"hits": hits}, RATIOS[seed % 2])
    survey = survey_of(instrument, sky, **keys)
    run = daskmem.Run(
        lmax=sky.lmax, stokes="QU", channels=list(map(survey.channel, range(len(survey.detectors))))
    )
    results = [daskmem.separate(run.replace(components=METHODS[name]), workers=1) for name in methods]
    return np.array([[result.spectrum("cmb", pair) for pair in ("EE", "BB", "EB")] for result in results])


def pulls(spectra: np.ndarray, lowest: int, width: int) -> np.ndarray:
    """(pair, sky and bin), from spectra (sky, pair, 2, l)."""
    lmax = spectra.shape[-1] - 1
    truth = [[cmb_spectrum(lmax, "EE", r), cmb_spectrum(lmax, "BB", r), np.zeros(lmax + 1)] for r in RATIOS]
    part = slice(lowest, lowest + (lmax + 1 - lowest) // width * width)
    each = (spectra[:, :, 0] - np.resize(truth, spectra[:, :, 0].shape))[..., part] / spectra[:, :, 1, part]
    return each.swapaxes(0, 1).reshape(3, -1, width).sum(axis=2) / np.sqrt(width)


def leak_of_one(nside, hits, method, seed, depth=0.01) -> np.ndarray:
    """BB (l) of a sky that holds only the CMB's E, and `depth` times the SAT's noise."""
    warnings.simplefilter("ignore", daskmem.Notice)
    sky = Sky(nside, 2 * nside, seed, {}, {} if hits is None else {"hits": hits})
    survey, channels = survey_of("so_sat", sky), []
    alm = survey.polarised.cmb * [[1], [0]]
    for index, detector in enumerate(survey.detectors):
        channel = survey.channel(index)
        noise = depth * np.sqrt(channel.variance) * survey.unit_noise("noise", index, 2)
        pixels = sky.synthesise(alm, survey.window(detector.fwhm_arcmin, 2)) + noise
        channels.append(channel.replace(map=pixels, variance=depth**2 * channel.variance))
    run = daskmem.Run(lmax=sky.lmax, stokes="QU", channels=channels, components=METHODS[method])
    return daskmem.separate(run, workers=1).spectrum("cmb", "BB")[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--skies", type=int, default=100)
    parser.add_argument("--leak-skies", type=int, default=6)
    parser.add_argument("--hits", type=Path)
    options = parser.parse_args()

    def hits(nside):
        return options.hits and galactic_hits(options.hits, nside)

    print(f"| sky | method | pulls of | by l | in bins of {BIN} | r = 0 | r = 0.01 | scatter of r | stated |")
    print("|---|---|---|" + "--:|" * 6)
    with ProcessPoolExecutor() as pool:
        for instrument, nside in {"litebird": 32, "so_sat": 64}.items() if options.skies else ():
            one = partial(
                spectra_of_one,
                instrument,
                nside,
                hits(nside) if instrument == "so_sat" else None,
                list(METHODS),
            )
            found, lowest = np.array(list(pool.map(one, range(options.skies)))), LOWEST[instrument]
            for method, spectra in zip(METHODS, found.swapaxes(0, 1), strict=True):
                fits = [fit_r(spectra[i::2, 1], lowest) for i in range(2)]
                last = [f"{r.mean():.5f} ± {r.std() / np.sqrt(len(r)):.5f}" for r, _ in fits]
                last += [f"{fits[0][0].std():.5f}", f"{fits[0][1]:.5f}"]
                for row, pair in enumerate(("EE", "BB", "EB")):
                    cells = [
                        f"{(x := pulls(spectra, lowest, w)[row]).mean():.2f}, {x.std():.2f}" for w in (1, BIN)
                    ]
                    print(
                        "| "
                        + " | ".join(
                            [instrument, method, pair, *cells, *(last if pair == "BB" else [""] * 4)]
                        )
                        + " |",
                        flush=True,
                    )
        for method in METHODS if options.leak_skies else ():
            leaks = list(
                pool.map(
                    partial(leak_of_one, LEAK_NSIDE, hits(LEAK_NSIDE), method), range(options.leak_skies)
                )
            )
            share = np.array(leaks)[:, 30:301] / cmb_spectrum(300, "BB")[30:]
            print(
                f"{method}: at the worst l from 30 to 300, the leak from E over lensing has the mean "
                f"{np.abs(share.mean(axis=0)).max():.4f} and the scatter {share.std(axis=0).max():.4f}"
            )


if __name__ == "__main__":
    main()
