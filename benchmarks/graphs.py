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
from dask.delayed import Delayed

import daskmem
from daskmem.engine.graph import Context, Product
from daskmem.errors import Findings
from daskmem.io.folder import Folder
from daskmem.io.healpix_writer import map_cards, write_map
from daskmem.io.store import Record, Store
from daskmem.run.resolve.whole_run import resolve_channels, resolve_job
from daskmem.stages import pipeline
from daskmem.stages.budget import cluster_plan
from daskmem.stages.inputs import maps

NSIDE, LMAX, CHANNELS = 8192, 16384, 20
THREADS, BYTES_A_THREAD = 400, 1.4e9
SUMMARY = {"seen": 12 * NSIDE**2, "weight_scale": 1.0, "offsets": [], "tapered_mean": 0.0, "alpha": 4.0}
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
    job = resolve_job(run, resolve_channels(run, findings), findings)
    assert job, findings.problems
    return Context(job, cluster_plan(job, THREADS, BYTES_A_THREAD), Store(Folder.at(folder / "out")))


def pretend_done(context: Context, product: Product) -> None:
    """Later stages read the ring sums and the errors as they are built."""
    weights = {"pattern": list(range(CHANNELS)), "scale": [1.0] * CHANNELS}
    context.records[product.path] = Record(
        product.key, weights if product.path == "weights" else SUMMARY, {}, {}
    )
    if product.path.startswith(("rings", "errors")):
        context.store.begin(product.path, product.arrays)
        for name in product.arrays:
            array = context.store.array(product.path, name)
            array[:] = np.random.default_rng().random(array.shape)


def scratch_bytes(context: Context, graph: dict) -> int:
    """Each split transform at full size writes one complex number for every ring and m."""
    transforms = sum(str(key).startswith("discard") for key in graph)
    transforms -= CHANNELS * any(
        str(key).startswith("write_pixels") for key in graph
    )  # the small residual maps
    return transforms * 16 * 4 * NSIDE * (LMAX + 1)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        context = large_context(Path(folder))
        names = [channel.name for channel in context.job.channels]
        first = (
            "maps",
            lambda c: maps.stored_maps(c, dict.fromkeys(names, ""), dict.fromkeys(names, SUMMARY)),
        )
        print(f"{context.plan}\n")
        print(
            "| stage | tasks | graph, MB | written, GB | chunk files | scratch, GB | s to build |\n|---|"
            + "--:|" * 6
        )
        for stage, products_of in [first, *pipeline.PER_MODE, *pipeline.OUTPUT]:
            started = time.perf_counter()
            products = products_of(context)
            lasts: list[Delayed] = [product.graph(context.store) for product in products]
            graph = {key: value for last in lasts for key, value in last.dask.items()}
            seconds, files = (
                time.perf_counter() - started,
                [a.chunk_files for p in products for a in p.arrays.values()],
            )
            if products:
                print(
                    f"| {stage} | {len(graph)} | {len(pickle.dumps(graph)) / 1e6:.1f} | "
                    f"{sum(map(math.prod, files)) / 1e9:.1f} "
                    f"| {sum(count for count, _ in files)} | {scratch_bytes(context, graph) / 1e9:.0f} | "
                    f"{seconds:.1f} |"
                )
            for product in products:
                pretend_done(context, product)


if __name__ == "__main__":
    main()
