"""The y map with the CIB deprojected, and the dust map under local priors, beside BROOM's.

    python pipelines/beside_broom.py TEMPLATES --out out/beside_broom [--broom-python ENV/bin/python]

TEMPLATES is the folder that template_sky.py needs. The channels are Planck's, and the figures are rms errors
at 15 arcmin, less the monopole and dipole, which BROOM leaves out. It is at the best of four settings for
each figure. It is slow, so its maps in --out are used again.
"""

import argparse
import subprocess
import warnings
from pathlib import Path

import healpy as hp
import numpy as np
import template_sky
from local import ARCMIN, BROOM_SETTINGS, PEERS, faint_sky, print_table, separated, true_map

import daskmem
from daskmem.sky.units import cmb_intensity, rayleigh_jeans_intensity

AT_353 = 6
GALAXY = ("synchrotron", "freefree", "dust", "spinning_dust", "co")
NULLED = {"y": {"kind": "cib"}, "y-moment": {"kind": "cib", "expand": {"beta": 1}}}


def broom_maps(python: str | None, method: str, folder: Path) -> list[np.ndarray]:
    found = []
    for setting in BROOM_SETTINGS[:4] if python else ():
        if not (out := folder.with_name(f"{method} {folder.name} {setting}.fits")).exists():
            subprocess.run(
                [python, PEERS, method, folder, out, *setting.split()], check=True, capture_output=True
            )
        found.append(hp.read_map(out))
    return found


def galaxy_at_353(run: daskmem.Run, nuisance: daskmem.Run) -> np.ndarray:
    """In uK_CMB. The two skies have the same noise."""
    sky, rest = (hp.read_map(own.channels[AT_353].map.file, dtype=float) for own in (run, nuisance))
    extra = np.sqrt(ARCMIN**2 - run.channels[AT_353].fwhm_arcmin ** 2)
    return hp.smoothing(1e6 * (sky - rest), np.radians(extra / 60), lmax=run.lmax)


def row(
    templates: dict[str, np.ndarray], nside: int, seed: int, folder: Path, python: str | None
) -> dict[str, float]:
    options = {"sky": "realistic", "nside": nside, "seed": seed}
    run = daskmem.simulate(folder, templates=templates, **options)
    no_galaxy = templates | dict.fromkeys(GALAXY, np.zeros(12 * nside**2))
    nuisance = daskmem.simulate(folder / "nuisance", templates=no_galaxy, **options)
    errors, y = {}, true_map(run, "tsz")
    for method, law in NULLED.items():
        ours = separated(run, "tsz", components=[{"kind": "tsz", "local": True, "deproject": [law]}])
        errors[f"{method} x 1e6: daskmem"] = [1e6 * (ours - y)]
        errors[f"{method} x 1e6: BROOM"] = [1e6 * (own - y) for own in broom_maps(python, method, folder)]
    dust = separated(daskmem.read_run(folder / "run_foregrounds.toml"), "dust")
    errors["dust, uK_RJ: daskmem"] = [dust - true_map(run, "dust")]
    to_rj, galaxy = cmb_intensity(353) / rayleigh_jeans_intensity(353), galaxy_at_353(run, nuisance)
    errors["dust, uK_RJ: GNILC"] = [to_rj * (own - galaxy) for own in broom_maps(python, "gnilc", folder)]
    return {
        name + where: min(np.asarray(hp.remove_dipole(error))[region].std() for error in tries)
        for where, region in (("", faint_sky(run)), (", whole sky", ...))
        for name, tries in errors.items()
        if tries
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("templates", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--broom-python", help="an interpreter that has cmbroom")
    parser.add_argument("--nside", type=int, default=256)
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore", daskmem.Notice)
    columns: dict[str, list[dict[str, float]]] = {"simulator": [], "template": []}
    for sky, rows in columns.items():
        for seed in range(options.seeds):
            templates = (
                template_sky.templates(options.templates, options.nside, seed) if sky == "template" else {}
            )
            rows.append(
                row(
                    templates,
                    options.nside,
                    seed,
                    options.out / f"{sky} {options.nside} {seed}",
                    options.broom_python,
                )
            )
    print_table(columns)


if __name__ == "__main__":
    main()
