"""A run at nside 8192 that is never computed: sparse files with real headers, and made-up products."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

import daskmem
from daskmem.api.checking import _resolved
from daskmem.base.errors import Findings
from daskmem.engine.products import Draft, Product, Sealed
from daskmem.io.maps.healpix_writer import map_cards, write_map
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.folder import Folder
from daskmem.io.store.reading import kind_of
from daskmem.stages.pipeline import FIRST_GOALS, GOALS
from daskmem.stages.schedule import graphs_for
from daskmem.stages.stage import Fitting, Stage

NSIDE, LMAX, CHANNELS = 8192, 16384, 20
THREADS, BYTES_A_THREAD = 400, 2.8e9
MODEL = [{"kind": kind} for kind in ("cmb", "tsz", "synchrotron", "freefree")]
MODEL.append({"kind": "dust", "expand": {"temperature": 2, "beta": 1}})

_SUMMARY = {
    **dict.fromkeys(["weight_scale", "good_weight", "unevenness", "taper_square"], 1.0),
    **dict.fromkeys(["sky_fraction", "effective_sky_fraction"], 0.8),
    **dict.fromkeys(["tapered_mean", "rim_weight", "anisotropic"], 0),
    "noise_power": 1e-6,
    "alpha": 4.0,
    "content": "",
    "disorder": None,
    "marks": {},
    "offsets": [],
    "edges": [0, 0],
    "pair": "TT",
    "kept": [False, False],
    "brightness": [1.0],
    "moments": [1.0, 1.0],
    "fields": ["cmb"],
}
_READ_TO_BUILD = ("rings", "model", "errors", "cell_weights", "local_filters")


def _empty_map(path: Path, unit: str, stokes: str) -> Path:
    with path.open("wb") as file:
        write_map(file, NSIDE, np.dtype(np.float32), [], map_cards(path.stem, unit, "G", None, None), stokes)
        file.truncate(file.tell() + 4 * len(stokes) * 12 * NSIDE**2)
    return path


def large_run(folder: Path, components: list[dict], stokes: str = "I", is_cut: bool = False) -> Fitting:
    sky = _empty_map(folder / "sky.fits", "uK_CMB", stokes)
    variance = _empty_map(folder / "variance.fits", "uK_CMB^2", "I")
    keys = {"map": sky, "variance": variance, "fwhm_arcmin": 1}
    keys |= {"polarisation": {"variance": variance}} if "Q" in stokes else {}
    channels = [{"name": f"{f:.0f}", "frequency_ghz": f, **keys} for f in np.geomspace(20, 850, CHANNELS)]
    run = daskmem.Run(lmax=LMAX, channels=channels, components=components, stokes=stokes)
    *_, jobs = _resolved(run, True, findings := Findings(quiet=True))
    findings.raise_problems()
    scans = dict.fromkeys(jobs[0].channel_names, _SUMMARY | {"seen": 12 * NSIDE**2 - is_cut})
    jobs = [replace(job, scans=scans, is_cut=is_cut) for job in jobs]
    return Fitting(jobs[0], jobs, {})


def graphs_of(run: Fitting) -> list[list[Stage]]:
    """As in a real run, the table of agreement comes before all else."""
    first = graphs_for(FIRST_GOALS, run.jobs)
    return first + graphs_for(GOALS, run.jobs, {stage for graph in first for stage in graph})


class CountingDraft(Draft):
    scratch_bytes = 0

    def scratch(self, layout):
        self.scratch_bytes += math.prod(layout.grid.chunk_files)
        return super().scratch(layout)


def pretend_done(product: Product, draft: Draft, folder: Folder) -> Sealed:
    """With as much in it as later stages read while their graphs are built."""
    arrays, kind, summary = {}, kind_of(product.path), _SUMMARY
    for name, layout in draft.layouts.items():
        arrays[name] = array = StoredArray(folder / product.path / name, layout.grid, key=product.key)
        if kind in _READ_TO_BUILD:
            array.folder.create()
            array[:] = np.random.default_rng().random(array.shape)
    if kind == "maps":
        summary = product.inputs[0].found
    elif kind == "weights":
        summary = {"pattern": list(range(CHANNELS)), "scale": [4e6 * np.pi] * CHANNELS}
    elif kind == "gains":
        summary = {"value": [1.0] * CHANNELS, "sigma": [0.01] * CHANNELS, "measured": [True] * CHANNELS}
    elif kind == "local_filters":
        summary = {"bands": product.inputs[-1]["bands"]}
    return Sealed(product.key, summary, arrays)
