"""The local CMB's E and B on LiteBIRD's bands with PySM's dust and synchrotron, beside a needlet ILC.

    python pipelines/polarised.py TEMPLATES --out out/polarised [--broom-python ENV/bin/python]

TEMPLATES is the folder that template_sky.py needs. Residuals are rms in nK of E and B as scalar maps at 60
arcmin, on the 60% of the sky that is least polarised at 40 and 402 GHz. Noise is even.
"""

import argparse
import subprocess
from pathlib import Path

import healpy as hp
import numpy as np
import template_sky
from local import PEERS, print_table

import daskmem

ARCMIN, SKY_FRACTION, LOW_ELL = 60, 0.6, 30
BROOM_SETTINGS = ["0.001", "0.003", "0.01", "0.003 25 50 100 200", "0.01 25 50 100 200", "0.03 25 50 100 200"]
CONSTANT = {"dust_beta": 1.55, "dust_temperature": 19.6, "synchrotron_beta": -3.05}


def simulate(templates: Path, out: Path, nside: int, seed: int, constant: bool = False) -> daskmem.Run:
    maps = template_sky.templates(templates, nside, seed, polarised=True)
    maps |= {name: np.full(12 * nside**2, value) for name, value in CONSTANT.items() if constant}
    keys = {"sky": "realistic", "instrument": "litebird", "noise": "uniform", "stokes": "QU"}
    return daskmem.simulate(out, nside=nside, seed=seed, templates=maps, **keys)


def e_and_b(q_and_u: np.ndarray, lmax: int) -> np.ndarray:
    return hp.map2alm([0 * q_and_u[0], *q_and_u], lmax, iter=3)[1:]


class Score:
    """Of Q and U at the sharpest channel's beam."""

    def __init__(self, run: daskmem.Run) -> None:
        sizes = [np.hypot(*hp.read_map(run.channels[i].map.file, (0, 1), dtype=float)) for i in (0, -1)]
        brightness = hp.smoothing(sum(size / np.median(size) for size in sizes), np.radians(3), iter=0)
        self.inside, self.lmax = brightness < np.quantile(brightness, SKY_FRACTION), run.lmax
        self.truth = hp.read_map(run.truth / "cmb.fits", (0, 1), dtype=float)
        extra = np.sqrt(ARCMIN**2 - run.channels[-1].fwhm_arcmin ** 2)
        self.beam = hp.gauss_beam(np.radians(extra / 60), run.lmax)

    def __call__(self, q_and_u: np.ndarray) -> np.ndarray:
        """E, B, and B at low l."""
        (e, b), nside = e_and_b(q_and_u - self.truth, self.lmax), hp.get_nside(self.truth[0])
        parts = (e, self.beam), (b, self.beam), (b, self.beam[:LOW_ELL])
        return np.array([1e3 * hp.alm2map(hp.almxfl(*part), nside)[self.inside].std() for part in parts])


def row_of(templates: Path, folder: Path, nside: int, seed: int, broom: str | None) -> dict[str, float]:
    score = Score(run := simulate(templates, folder, nside, seed))
    scores = {"local": score(daskmem.separate(run).map("cmb"))}
    tries = []
    for setting in BROOM_SETTINGS if broom else ():
        if not (out := folder.with_name(f"broom {folder.name} {run.lmax} {setting}.fits")).exists():
            subprocess.run(
                [broom, PEERS, "broom", folder, out, *setting.split()], check=True, capture_output=True
            )
        tries.append(score(hp.read_map(out, (0, 1))))
    scores |= {"BROOM, best": np.min(tries, axis=0)} if tries else {}
    constant = simulate(templates, folder.with_name("constant"), nside, seed, constant=True)
    scores["local, constant indices"] = score(daskmem.separate(constant).map("cmb"))
    parts = "E", "B", f"B below l = {LOW_ELL}"
    return {f"{part}: {name}": own[i] for i, part in enumerate(parts) for name, own in scores.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("templates", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--nside", type=int, default=128)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--broom-python", help="an interpreter that has cmbroom")
    o = parser.parse_args()
    rows = [
        row_of(o.templates, o.out / f"sky{seed}", o.nside, seed, o.broom_python) for seed in range(o.seeds)
    ]
    print_table({"nK": rows})


if __name__ == "__main__":
    main()
