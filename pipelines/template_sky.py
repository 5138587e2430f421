"""Simulate a realistic sky whose Galaxy and radio sources are the observed ones.

    python pipelines/template_sky.py FOLDER --nside 256 --seed 0 --out out/template_sky

FOLDER must hold these public files:

    check1therm_{30,100,353}p0_64.fits, check2synch_{30,100}p0_64.fits, check3spinn_30p0_64.fits,
    check4freef_30p0_64.fits      PySM's d1, s1, a1 and f1, from Planck and WMAP products (galsci/pysm-data)
    pCO_dgsm_128_1deg.fits        Planck's CO 1-0, degraded by Nofi et al. (hnofi/ELC_Paper1)
    radio_catalog.dat             Commander's compilation of radio sources (the cosmoglobe package)

They stop at about a degree, so amplitudes and indices get seeded random structure below that.
"""

import argparse
from pathlib import Path

import healpy as hp
import numpy as np

import daskmem
from daskmem.sky.laws import ModifiedBlackbody
from daskmem.sky.units import rayleigh_jeans_intensity

FINEST_ELL = 100  # of the templates


def dust_parameters(at_30, at_100, at_353):
    """Index and temperature (pixel), by Newton's method on the two ratios of Rayleigh-Jeans brightness."""
    ghz, wanted = np.array([30.0, 100.0]), np.log(np.column_stack([at_30, at_100]) / at_353[:, None])

    def ratios(x):
        law = ModifiedBlackbody(353, 1 / x[:, 1:], x[:, :1])
        return np.log(1e6 * law.intensity(ghz) / rayleigh_jeans_intensity(ghz))

    x = np.tile([1.55, 1 / 20], (len(wanted), 1))
    for _ in range(6):
        slopes = np.stack([(ratios(x + 1e-6 * step) - ratios(x)) / 1e-6 for step in np.eye(2)], axis=2)
        x += np.linalg.solve(slopes, (wanted - ratios(x))[:, :, None])[:, :, 0]
        x[:, 1] = x[:, 1].clip(1 / 40, 1 / 10)
    return x[:, 0], 1 / x[:, 1]


def templates(folder: Path, nside: int, seed: int, polarised: bool = False) -> dict[str, np.ndarray]:
    random, lmax = np.random.default_rng([seed, 1]), 2 * nside

    def read(name, field=0):
        return hp.read_map(folder / f"{name}.fits", field, dtype=float)

    def interpolated(values):
        return hp.get_interp_val(values, *hp.pix2ang(nside, np.arange(12 * nside**2)))

    def small_scales():
        """With C_l ~ l^-2.7 above the templates' scales, and unit variance if nside were infinite."""
        ell = hp.Alm.getlm(lmax)[0]
        power = 1.4 * np.pi * FINEST_ELL**0.7 * (ell > FINEST_ELL) * (ell + 1.0) ** -2.7
        alm = random.normal(size=2 * len(ell)).view(complex) * np.sqrt(power / 2)
        return hp.alm2map(alm, nside)

    dust = [read(f"check1therm_{ghz}p0_64").clip(1e-9) for ghz in (30, 100, 353)]
    synchrotron = [read(f"check2synch_{ghz}p0_64").clip(1e-9) for ghz in (30, 100)]
    amplitudes = {
        "dust": dust[2],
        "spinning_dust": read("check3spinn_30p0_64"),
        "co": read("pCO_dgsm_128_1deg"),
        "synchrotron": synchrotron[0],
        "freefree": read("check4freef_30p0_64"),
    }
    gas = small_scales()
    maps = {
        name: interpolated(values.clip(0))
        * np.exp(0.2 * gas * (name != "synchrotron") + 0.1 * small_scales())
        for name, values in amplitudes.items()
    }
    beta, temperature = dust_parameters(*dust)
    maps["dust_beta"] = interpolated(beta) + 0.02 * small_scales()
    maps["dust_temperature"] = interpolated(temperature) + 0.4 * small_scales()
    index = np.log(synchrotron[1] / synchrotron[0]) / np.log(100 / 30)
    maps["synchrotron_beta"] = interpolated(index.clip(-4, -2)) + 0.02 * small_scales()

    longitude, latitude, millijansky, _, index = np.loadtxt(folder / "radio_catalog.dat", usecols=range(5)).T
    where, count = hp.ang2pix(nside, longitude, latitude, lonlat=True), 12 * nside**2
    flux = np.bincount(where, 1e-3 * millijansky, count)
    maps["radio"] = 1e6 * flux / hp.nside2pixarea(nside) / rayleigh_jeans_intensity(30)
    maps["radio_beta"] = np.full(count, -2.5)
    order = np.argsort(millijansky)  # the brightest in a pixel sets its index
    maps["radio_beta"][where[order]] = index[order].clip(-1.5, 0.3) - 2

    for name, file in {"dust": "check1therm_353p0_64", "synchrotron": "check2synch_30p0_64"}.items():
        if polarised:  # small scales both scale it and turn it
            q, u = map(interpolated, read(file, (1, 2)))
            both = (q + 1j * u) * np.exp(0.3 * small_scales() + 0.3j * small_scales())
            maps[name] = np.array([maps[name], both.real, both.imag])
    return maps


def simulate(folder: Path, out: Path, *, nside: int, seed: int, **options) -> daskmem.Run:
    maps = templates(folder, nside, seed, polarised=options.get("stokes", "I") != "I")
    return daskmem.simulate(out, sky="realistic", nside=nside, seed=seed, templates=maps, **options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--nside", type=int, default=256)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    simulate(arguments.folder, arguments.out, nside=arguments.nside, seed=arguments.seed)
    print(f"Wrote {arguments.out / 'run.toml'}")
