"""Separate real WMAP and Planck maps, and compare the CMB with Planck's SMICA map.

    python pipelines/real_sky.py FOLDER --out out/real_sky

FOLDER must hold these public files, all at nside 128 and 60 arcmin. They are on GitHub:

    wmap_band_smth_imap_r7_9yr_{K,Ka,Q,V,W}_v5.fits   komatsu5147/CleanCMB.jl
        WMAP 9-year, by the WMAP team; degraded by E. Komatsu
    p545_dgsm_128_1deg.fits, p857_dgsm_128_1deg.fits   hnofi/ELC_Paper1
        Planck PR3, by the Planck Collaboration; degraded by Nofi et al.
    map_smica_nside_128.fits, com_mask_cutoff_0.9_nside_128.fits   LauraHerold/CMBanom
        Planck 2018 SMICA and common mask, by the Planck Collaboration; degraded by L. Herold et al.
"""

import argparse
from pathlib import Path

import healpy as hp
import numpy as np

import daskmem

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("folder", type=Path)
parser.add_argument("--out", type=Path, required=True)
arguments = parser.parse_args()

run = daskmem.read_run(Path(__file__).with_suffix(".toml"))
run = run.replace(channels=[c.replace(map=arguments.folder / c.map.file.name) for c in run.channels])
seen = hp.read_map(arguments.folder / "com_mask_cutoff_0.9_nside_128.fits") > 0
smica = hp.read_map(arguments.folder / "map_smica_nside_128.fits")

*others, dust = run.components
cmb, synchrotron, freefree = others
fits = {
    "fit_all": [synchrotron.replace(fit=["beta"]), dust.replace(fit=["beta", "temperature"])],
    "fit_dust_temperature": [synchrotron, dust.replace(fit=["temperature"])],
    "fit_dust_beta": [synchrotron, dust.replace(fit=["beta"])],
}
variants = {
    "local": run.replace(components=[]),
    "local_common_mask": run.replace(components=[], mask=seen),
    "full_sky": run,
    "common_mask": run.replace(mask=seen),
    "no_expansion": run.replace(components=[*others, dust.replace(expand={})]),
}
for name, fitted in fits.items():
    variants[name] = run.replace(components=[cmb, freefree, *fitted])
    variants[f"{name}_common_mask"] = variants[name].replace(mask=seen)
for name, variant in variants.items():
    result = daskmem.separate(variant, arguments.out / name, report=name == "local")
    difference = hp.remove_dipole(np.where(seen, result.map("cmb") - smica, hp.UNSEEN))
    print(f"{name}: {np.std(np.asarray(difference)[seen]):.2f} uK rms from SMICA inside the common mask")
    for key, entry in result.fitted.items():
        if not key.startswith("gain."):
            print(
                f"    {key} = {entry['value']:.3f}",
                f"+- {entry['sigma']:.3f}" if entry["measured"] else "(not measured)",
            )
