"""Build, and do not run, the graphs of a very large run on a cluster.

    python benchmarks/graphs.py

The inputs are sparse files with real headers. What a stage would hand to the next is filled in by hand.
Bytes are those of the arrays that each stage creates, scratch included.
"""

import math
import pickle
import tempfile
import time
from pathlib import Path

import numpy as np

import daskmem
from daskmem.engine.products import Draft, Product, Sealed
from daskmem.errors import Findings
from daskmem.io.arrays import StoredArray
from daskmem.io.folder import Folder
from daskmem.io.healpix_writer import map_cards, write_map
from daskmem.run.resolve.whole_run import resolve_channels, resolve_job
from daskmem.stages import pipeline
from daskmem.stages.budget import cluster_plan
from daskmem.stages.context import Context
from daskmem.stages.inputs import maps

NSIDE, LMAX, CHANNELS = 8192, 16384, 20
THREADS, BYTES_A_THREAD = 400, 1.4e9
SUMMARY = {"seen": 12 * NSIDE**2, "weight_scale": 1.0, "offsets": [], "tapered_mean": 0.0, "alpha": 4.0}
SUMMARY |= {
    "content": "",
    "edges": [0, 0],
    "good_weight": 1.0,
    "rim_weight": 0.0,
    "anisotropic": 0,
    "marks": {},
}
SUMMARY |= dict.fromkeys(["noise_power", "unevenness", "taper_square", "effective_sky_fraction"], 1.0)


def empty_map(path: Path, unit: str) -> Path:
    with path.open("wb") as file:
        write_map(file, NSIDE, np.dtype(np.float32), [], map_cards(path.stem, unit, "G", None, None))
        file.truncate(file.tell() + 4 * 12 * NSIDE**2)
    return path


def large_context(folder: Path) -> Context:
    sky, variance = empty_map(folder / "sky.fits", "uK_CMB"), empty_map(folder / "variance.fits", "uK_CMB^2")
    channels = [
        daskmem.Channel(name=f"{ghz:.0f}", map=sky, variance=variance, frequency_ghz=ghz, fwhm_arcmin=1)
        for ghz in np.geomspace(20, 850, CHANNELS)
    ]
    components = [daskmem.Component(kind=kind) for kind in ("cmb", "tsz", "synchrotron", "freefree")]
    components.append(daskmem.Component(kind="dust", expand={"temperature": 2, "beta": 1}))
    run, findings = daskmem.Run(lmax=LMAX, channels=channels, components=components), Findings()
    job = resolve_job(run, *resolve_channels(run, findings), findings)
    assert job, findings.problems
    return Context(job)


class CountingDraft(Draft):
    scratch_bytes = 0

    def scratch(self, layout):
        self.scratch_bytes += math.prod(layout.grid.chunk_files)
        return super().scratch(layout)


def pretend_done(product: Product, draft: Draft, folder: Folder) -> Sealed:
    """Later stages read the ring sums, the model and the errors as they are built."""
    arrays = {}
    for name, layout in draft.layouts.items():
        array = StoredArray(folder / product.path / name, layout.grid, key=product.key)
        if product.path.startswith(("rings", "model", "errors")):
            array.folder.create()
            array[:] = np.random.default_rng().random(array.shape)
        arrays[name] = array
    weights = {"pattern": list(range(CHANNELS)), "scale": [1.0] * CHANNELS}
    return Sealed(product.key, weights if product.path == "weights" else SUMMARY, arrays)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        context, folder = large_context(Path(name)), Folder.at(name)
        plan = cluster_plan([context.job], THREADS, BYTES_A_THREAD)
        scans = {channel.name: SUMMARY for channel in context.job.channels}
        print(f"{plan}\n")
        print(
            "| stage | tasks | graph, MB | written, GB | chunk files | scratch, GB | s to build |\n|---|"
            + "--:|" * 6
        )
        for stage, products_of in [
            ("maps", lambda sides: maps.stored_maps(sides[0], scans)),
            *pipeline.STAGES,
        ]:
            started = time.perf_counter()
            drafts = {
                product: CountingDraft(folder / "draft", plan, None) for product in products_of([context])
            }
            lasts = [draft.record(p.key, p.recipe(draft, *p.inputs)) for p, draft in drafts.items()]
            graph = {key: value for last in lasts for key, value in last.dask.items()}
            seconds = time.perf_counter() - started
            files = [
                layout.grid.chunk_files for draft in drafts.values() for layout in draft.layouts.values()
            ]
            if drafts:
                print(
                    f"| {stage} | {len(graph)} | {len(pickle.dumps(graph)) / 1e6:.1f} "
                    f"| {sum(map(math.prod, files)) / 1e9:.1f} | {sum(count for count, _ in files)} "
                    f"| {sum(draft.scratch_bytes for draft in drafts.values()) / 1e9:.0f} | {seconds:.1f} |"
                )
            context.sealed |= {p.path: pretend_done(p, draft, folder) for p, draft in drafts.items()}


if __name__ == "__main__":
    main()
