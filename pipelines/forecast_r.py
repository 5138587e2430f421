"""Forecast the ratio of tensors to scalars: simulate, separate, and fit r to BB, over many skies.

    python pipelines/forecast_r.py --instrument litebird --r 0 --skies 20

The realistic sky's spectral indices vary, so what its foregrounds leave shows as a bias. Nothing is delensed.
"""

import argparse
import tempfile

import numpy as np

import daskmem
from daskmem.io.tables.theory import cmb_spectrum

LOWEST = {"so_sat": 30}  # a ground survey filters out the larger scales


def fit_r(spectra: np.ndarray, lowest: int) -> tuple[np.ndarray, float]:
    """Each sky's likeliest r, which may be below 0, and its error, from BB (sky, C_l and sigma, l).

    The likelihood is Gaussian, with the skies' mean variance. A sky's own would favour its low values.
    """
    lmax, variance = spectra.shape[-1] - 1, np.mean(spectra[:, 1, lowest:] ** 2, axis=0)
    lensing = cmb_spectrum(lmax, "BB")[lowest:]
    tensors = cmb_spectrum(lmax, "BB", r=1)[lowest:] - lensing
    information = tensors**2 @ (1 / variance)
    return (spectra[:, 0, lowest:] - lensing) @ (tensors / variance) / information, information**-0.5


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--instrument", default="litebird")
    parser.add_argument("--sky", default="realistic", help="or paper, whose indices are constant here")
    parser.add_argument("--r", type=float, default=0.0)
    parser.add_argument("--skies", type=int, default=20)
    parser.add_argument("--nside", type=int, default=64)
    parser.add_argument("--model", action="store_true", help="the paper sky's right model, not the local CMB")
    options, spectra = parser.parse_args(arguments), []
    keys = {name: getattr(options, name) for name in ("instrument", "sky", "r", "nside")}
    keys |= {"dust_temperature_rms": 0, "dust_order": 0} if options.sky == "paper" else {}
    for seed in range(options.skies):
        with tempfile.TemporaryDirectory() as folder:
            run = daskmem.simulate(folder, stokes="QU", seed=seed, **keys)
            result = daskmem.separate(run if options.model else run.replace(components=[]))
            spectra.append(result.spectrum("cmb", "BB"))
    found, sigma = fit_r(np.array(spectra), LOWEST.get(options.instrument, 2))
    scatter = found.std(ddof=1)
    print(f"bias {found.mean() - options.r:.5f} +- {scatter / len(found) ** 0.5:.5f}")
    print(f"sigma(r) {scatter:.5f} from the scatter, {sigma:.5f} from the likelihood")


if __name__ == "__main__":
    main()
