"""Other methods on a simulation's folder, for comparison. Each writes one map at 15 arcmin.

    python benchmarks/peers.py {hilc,broom,y,y-moment,gnilc} SKY OUT.fits [ILC_BIAS [PEAK ...]]

hilc and broom give the CMB in uK. For a simulation of Q and U, broom writes those, at the sharpest channel's
beam. y nulls the CIB, and y-moment also its derivative in beta. gnilc gives the Galaxy at 353 GHz in uK_CMB,
and needs the same sky without it in SKY/nuisance.

This file imports no daskmem, so it also runs in an environment made for cmbroom.
"""

import json
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import astropy.units as u
import healpy as hp
import numpy as np

FWHM_ARCMIN = 15


def maps_in_uk(sky: Path, channels: list[dict]) -> Iterator[np.ndarray]:
    for channel in channels:
        pixels, header = hp.read_map(sky / channel["map"], None, h=True, dtype=float)
        if dict(header)["TUNIT1"] == "MJy/sr":
            pixels *= (u.MJy / u.sr).to(
                u.K, 1, u.thermodynamic_temperature(channel["frequency_ghz"] * u.GHz, 2.7255 * u.K)
            )
        yield pixels if dict(header)["TUNIT1"] == "uK_CMB" else 1e6 * pixels


def harmonic_ilc(sky: Path, run: dict) -> np.ndarray:
    """Minimum-variance weights in bins of l. The pixel window is the same in and out."""
    lmax, alm = run["lmax"], []
    for pixels in maps_in_uk(sky, run["channel"]):
        alm.append(hp.map2alm(pixels, lmax, iter=0))
    beams = np.array([hp.gauss_beam(np.radians(c["fwhm_arcmin"] / 60), lmax) for c in run["channel"]])
    spectra = np.zeros((lmax + 1, len(alm), len(alm)))
    for i, j in zip(*np.tril_indices(len(alm)), strict=True):
        spectra[:, i, j] = spectra[:, j, i] = hp.alm2cl(alm[i], alm[j]) / (beams[i] * beams[j])
    weights = np.zeros_like(beams)
    for start, stop in pairwise([2, *range(100, lmax - 25, 50), lmax + 1]):
        covariance = np.average(spectra[start:stop], axis=0, weights=2 * np.arange(start, stop) + 1)
        scale = np.diag(covariance) ** -0.5
        row = scale * np.linalg.solve(covariance * np.outer(scale, scale), scale)
        weights[:, start:stop] = (row / row.sum())[:, None]
    weights *= hp.gauss_beam(np.radians(FWHM_ARCMIN / 60), lmax) / beams
    return hp.alm2map(sum(map(hp.almxfl, alm, weights)), hp.get_nside(pixels))


def needlet_ilc(sky: Path, run: dict, bias: float = 0.001, *peaks: float, **changes) -> np.ndarray:
    """cmbroom's, with cosine needlets. `bias` sets the size of its regions; the default is its demo's."""
    import broom

    maps, lmax = np.array(list(maps_in_uk(sky, run["channel"]))), run["lmax"]
    stokes = run.get("stokes", "T")
    instrument = {
        "frequency": [c["frequency_ghz"] for c in run["channel"]],
        "fwhm": [c["fwhm_arcmin"] for c in run["channel"]],
        "depth_I": [1.0] * len(maps),  # only its simulator uses this
        "depth_P": [1.0] * len(maps),
        "beams": "gaussian",
    }
    edges = [0, *(int(peak) for peak in peaks or (100, 200, 400, 700, 1000, 1500, 2000) if peak < lmax), lmax]
    method = {
        "method": "ilc",
        "domain": "needlet",
        "ilc_bias": bias,
        "adapt_nside": True,
        "save_needlets": False,
    }
    method |= changes
    inputs = SimpleNamespace(total=maps)
    if "nuisance" in method:
        inputs.nuisance = np.array(list(maps_in_uk(sky / "nuisance", run["channel"])))
    method["needlet_config"] = [{"needlet_windows": "cosine"}, {"ell_peaks": edges}]
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "instrument.yaml").write_text(json.dumps({"simulated": instrument}))
        settings = {
            "lmax": lmax,
            "nside": hp.get_nside(maps[0]),
            "data_type": "maps",
            "experiments_file": f"{scratch}/instrument.yaml",
            "experiment": "simulated",
            "units": "uK_CMB",
            "field_in": stokes,
            "field_out": stokes,
            "fwhm_out": float(FWHM_ARCMIN if stokes == "T" else min(instrument["fwhm"])),
            "pixel_window_in": False,  # the same in and out; asking for it would download a file
            "pixel_window_out": False,
            "save_compsep_products": False,
            "return_compsep_products": True,
            "path_outputs": scratch,
            "compsep": [method],
        }
        return np.squeeze(broom.component_separation(broom.Configs(config=settings), inputs).total)


def y_without_cib(sky: Path, run: dict, *settings: float, moments: tuple[str, ...] = ("0d",)) -> np.ndarray:
    """cmbroom's dust law serves, with the CIB's parameters. Its y is in units of 1 uK / T_CMB."""
    constraints = {"components": list(moments), "beta_d": 1.7, "T_d": 10.7}
    return (
        needlet_ilc(sky, run, *settings, method="cilc", component_out="tsz", constraints=constraints)
        / 2.7255e6
    )


def gnilc(sky: Path, run: dict, *settings: float) -> np.ndarray:
    at_353 = [channel["frequency_ghz"] for channel in run["channel"]].index(353)
    return needlet_ilc(sky, run, *settings, method="gilc", nuisance="nuisance", channels_out=[at_353])


METHODS = {
    "hilc": harmonic_ilc,
    "broom": needlet_ilc,
    "y": y_without_cib,
    "y-moment": partial(y_without_cib, moments=("0d", "1bd")),
    "gnilc": gnilc,
}

if __name__ == "__main__":
    separate, folder = METHODS[sys.argv[1]], Path(sys.argv[2])
    found = separate(folder, tomllib.loads((folder / "run.toml").read_text()), *map(float, sys.argv[4:]))
    hp.write_map(sys.argv[3], found, dtype=np.float32, overwrite=True)
