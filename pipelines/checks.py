"""How often a run's checks of itself are right: on good runs, and on runs with one spoiled channel.

    python pipelines/checks.py good --runs 120
    python pipelines/checks.py spoiled --runs 120

Runs take turns through every preset, both of the simulator's skies, and four kinds of cut. The paper's sky
gets its own model where the channels are enough for it, and every other run is the local CMB. A spoiled run
passes if its CMB's error is at most 1.3 times the good run's, or if a message names the spoiled channel.
"""

import argparse
import itertools
import re
import tempfile
import warnings
from collections import Counter

import healpy as hp
import numpy as np

import daskmem
from daskmem.sky.instruments import INSTRUMENTS

CUTS = ("none", "plane", "holes", "patch")
SETTINGS = list(itertools.product(CUTS, ("realistic", "paper"), INSTRUMENTS))
ALARMS = re.compile(
    "is left out|fitted gain:|used as it is|same sky|stated noise is too|cleaned map holds|splits disagree"
    "|is negative by|times its EE|TE of|noisiest rule|far smoother|has not faded|is flat|below zero"
    "|is trusted on only|faintest sky the CMB|its splits d|lack the large scales"
)
FAULTS = {"I": ("gain", "unit", "frame", "sign", "ordering", "beam")}
FAULTS["QU"] = (*FAULTS["I"], "convention", "swap", "angle")
WORSE = 1.3


def mask_for(cut: str, nside: int, random: np.random.Generator) -> np.ndarray | None:
    x, _, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    if cut in ("none", "patch"):
        return None if cut == "none" else 0.3 * x - z > 0.6
    seen = np.abs(z) > np.sin(np.radians(random.uniform(5, 25) if cut == "plane" else 3))
    for centre in random.normal(size=(40 * (cut == "holes"), 3)):
        seen[hp.query_disc(nside, centre / np.linalg.norm(centre), np.radians(1.5))] = False
    return seen


def good_run(folder: str, seed: int, nsides: list[int], is_spoiled: bool) -> tuple[daskmem.Run, str]:
    """With a description. A run that will be spoiled has no splits, and only I or only Q and U."""
    random, (cut, sky, instrument) = np.random.default_rng(seed), SETTINGS[seed % len(SETTINGS)]
    options = {
        "nside": int(random.choice(nsides)),
        "stokes": str(random.choice(["I", "QU"] if is_spoiled else ["I", "QU", "IQU"])),
        "splits": bool(random.random() < 0.25) and not is_spoiled,
        "knee_ell": 50 if random.random() < 0.25 else None,
        "gain_rms": 0.005 * (sky == "realistic" and random.random() < 0.3),
    }
    run = daskmem.simulate(folder, seed=seed, sky=sky, instrument=instrument, **options)
    run = run.replace(mask=mask_for(cut, options["nside"], random))
    if len(run.channels) < (8 if "I" in run.stokes else 5):  # the model's fields
        run = run.replace(components=[])
    method = "model" if run.components else "local"
    return run, f"{seed} {instrument} {sky} {cut} {method} {' '.join(map(str, options.values()))}"


def spoil(pixels: np.ndarray, fault: str, lmax: int, random: np.random.Generator) -> np.ndarray:
    """`pixels` are (pixel), or Q and U. Unobserved ones are NaN."""
    is_polarised, seen = pixels.ndim > 1, ~np.isnan(pixels)
    if fault in ("frame", "beam"):
        full = np.nan_to_num(np.vstack([0 * pixels[0], pixels]) if is_polarised else pixels)
        if fault == "frame":
            full = hp.Rotator(coord=str(random.choice(["GE", "GC"]))).rotate_map_alms(full, False, lmax)
        else:
            full = hp.smoothing(full, sigma=random.uniform(0.3, 1.5) / lmax, iter=1)
        return np.where(seen, np.array(full)[1:] if is_polarised else full, np.nan)
    if fault == "angle":
        turned = (pixels[0] + 1j * pixels[1]) * np.exp(2j * np.radians(random.uniform(5, 175)))
        return np.array([turned.real, turned.imag])
    return {
        "gain": lambda: pixels * np.exp(random.uniform(np.log(0.3), np.log(3))),
        "unit": lambda: pixels * random.choice([1e-6, 1e-3, 1e3, 1e6]),
        "sign": lambda: -pixels,
        "ordering": lambda: np.array(hp.reorder(pixels, r2n=True)),
        "convention": lambda: pixels * [[1], [-1]],
        "swap": lambda: pixels[::-1],
    }[fault]()


def outcome(run: daskmem.Run) -> tuple[float, str]:
    """The rms error of the CMB on the seen sky away from the plane, and all that the run said."""
    try:
        result = daskmem.separate(run, workers=1)
    except daskmem.InputError as error:
        return np.inf, str(error)
    truth = hp.read_map(run.truth / "cmb.fits", field=None)
    variance = hp.read_map(run.channels[0].variance.file)
    seen = (variance > 0) & (variance < 5 * np.median(variance[variance > 0]))
    seen &= np.abs(hp.pix2vec(result.nside, np.arange(len(seen)))[2]) > 0.3
    seen &= True if run.mask is None else run.mask
    return float(np.std((result.map("cmb") - truth)[..., seen])), "\n".join(result.notices)


def false_alarm(run: daskmem.Run) -> str:
    error, said = outcome(run)
    return "\n    ".join(line for line in said.splitlines() if ALARMS.search(line) or np.isinf(error))


def spoiled_run(run: daskmem.Run, seed: int) -> tuple[str, str, str]:
    """The fault, how the run fared, and the details."""
    random = np.random.default_rng([seed, 1])
    fault, index = str(random.choice(FAULTS[run.stokes])), int(random.integers(len(run.channels)))
    channels, own = list(run.channels), run.channels[index]
    pixels = hp.read_map(own.map.file, field=None, dtype=float)
    pixels = spoil(np.where(hp.mask_bad(pixels), np.nan, pixels), fault, run.lmax, random)
    unit = dict(hp.read_map(own.map.file, h=True)[1])["TUNIT1"]
    channels[index] = own.replace(map=pixels, unit=unit)
    (good, before), (error, said) = outcome(run), outcome(run.replace(channels=channels))
    is_named = any(f"'{own.name}'" in line for line in set(said.splitlines()) - set(before.splitlines()))
    fared = ("right, and named" if is_named else "right") if error < WORSE * good else "named"
    return (
        fault,
        fared if is_named or fared != "named" else "missed",
        f"{own.name} {error / good:.2f}\n{said}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kind", choices=["good", "spoiled"])
    parser.add_argument("--runs", type=int, default=120)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--nside", type=int, nargs="+", default=[32, 64, 128])
    parser.add_argument("--verbose", action="store_true", help="print every spoiled run's messages")
    options, counts = parser.parse_args(), Counter()
    warnings.simplefilter("ignore", daskmem.Notice)
    for seed in range(options.first_seed, options.first_seed + options.runs):
        with tempfile.TemporaryDirectory() as folder:
            run, description = good_run(folder, seed, options.nside, options.kind == "spoiled")
            if options.kind == "good":
                details = false_alarm(run)
                fault, fared = "none", "alarm" if details else "quiet"
            else:
                fault, fared, details = spoiled_run(run, seed)
        counts[fault, fared] += 1
        if fared in ("alarm", "missed") or options.verbose:
            print(f"{description}: {fault}, {fared}: {details}", flush=True)
    for (fault, fared), count in sorted(counts.items()):
        print(f"{fault}: {count} {fared}")


if __name__ == "__main__":
    main()
