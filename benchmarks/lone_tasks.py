"""The steps of a model's run that cannot fill a cluster, really computed at nside 8192 with 20 channels.

    python benchmarks/lone_tasks.py

A step's time is that of its longest chain of tasks. The unit is one bare transform on one core, of which
every 32nd order and ring are timed. It needs 7 GB in the temporary folder.
"""

import tempfile
import time
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import dask
import ducc0
import numpy as np
from large_run import BYTES_A_THREAD, LMAX, MODEL, NSIDE, THREADS, graphs_of, large_run, pretend_done
from measure import best_time
from threadpoolctl import threadpool_limits

from daskmem.engine.products import Draft, Product, Sealed
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.folder import Folder
from daskmem.kernels.per_mode.evidence import sample_of_modes
from daskmem.kernels.sphere.modes import multipole_of
from daskmem.stages.budget import cluster_plan
from daskmem.stages.noise.splits import channel_noise
from daskmem.stages.per_mode.prior import response
from daskmem.stages.stage import Context

_STRIDE = 32


def transform_seconds() -> float:
    rings, orders = ducc0.healpix.Healpix_Base(NSIDE, "RING").sht_info(), np.arange(0, LMAX + 1, _STRIDE)
    alm, theta = np.ones((1, LMAX + 1), complex), rings.pop("theta")
    where = {"mval": orders.astype(np.uint64), "mstart": np.zeros(len(orders), np.uint64), "theta": theta}
    rings = {name: values[::_STRIDE].copy() for name, values in rings.items()}
    rings["ringstart"] = np.cumsum(rings["nphi"]) - rings["nphi"]
    leg = np.ones((1, len(rings["nphi"]), LMAX + 1), complex)
    return _STRIDE * (
        best_time(lambda: ducc0.sht.alm2leg(alm=alm, lmax=LMAX, **where))
        + best_time(lambda: ducc0.sht.leg2map(leg=leg, **rings))
    )


def fill_in(path: str, made: Sealed, context: Context) -> Sealed:
    """Power laws for every field under the run's noise, with the scatter of one sky."""
    values, ell, random = {}, np.arange(LMAX + 1), np.random.default_rng(0)
    if path == "cross_spectra":
        rms = context.job.mixing.max(axis=0) ** -1 * (ell[:, None, None] + 1.0) ** -1.2 * 100
        noise = np.sqrt(channel_noise(context).power)[:, :, None] * np.eye(len(context.job.channels))
        root = np.concatenate([response(context) * rms, noise], axis=2)
        scatter = random.normal(size=(LMAX + 1, *root.shape[2:] * 2)) / np.sqrt(4 * ell + 2)[:, None, None]
        sky = root + root @ (scatter + scatter.mT) / 2
        sampled = root[[multipole_of(LMAX, mode) for mode in sample_of_modes(LMAX).tolist()]]
        draws = random.normal(size=(len(sampled), root.shape[2], 2)).view(complex) / np.sqrt(2)
        taper = 4 * np.pi * (ell == 0) * 0.8 + 0.3 / (ell + 1.0) ** 3
        values = {"TT": sky @ sky.mT, "sample": (sampled @ draws)[:, :, 0].T, "taper": taper}
    elif path in ("weights", "solution"):
        values = {"sample": 1 / (4 * np.pi), "residual_power": 1e-6}
    for name in values.keys() & made.arrays.keys():
        made[name].folder.create()
        made[name][:] = np.broadcast_to(values[name], made[name].shape)
    if path == "fields/cmb":
        made["T"].folder.create()
        for start in range(0, 12 * NSIDE**2, size := made["T"].grid.chunks[0]):
            made["T"].put((start, start + size), np.ones(size, np.float32))
    return made


def computed(product: Product, draft: Draft, folder: Folder) -> tuple[Sealed, float]:
    """And the seconds in its longest chain of tasks."""
    last, ends, began = product.recipe(draft, *product.inputs), {}, {}
    draft.create_folders()

    def after(key, result, graph, state, _):
        before = max((ends.get(other, 0) for other in state["dependencies"][key]), default=0)
        ends[key] = before + time.perf_counter() - began[key]

    callbacks = [(None, None, lambda key, *_: began.update({key: time.perf_counter()}), after, None)]
    summary = dask.get(dict(last.dask), last.key, callbacks=callbacks)
    arrays = {n: StoredArray(folder / n, layout.grid, key=product.key) for n, layout in draft.layouts.items()}
    return Sealed(product.key, summary or {}, arrays), ends[last.key]


def step_seconds(is_cut: bool) -> Iterator[tuple[str, float]]:
    with tempfile.TemporaryDirectory() as name:
        context, root = large_run(Path(name), MODEL, is_cut=is_cut), Folder.at(name)
        plan = cluster_plan([context.job], THREADS, BYTES_A_THREAD)
        for stage in chain.from_iterable(graphs_of(context)):
            chains = []
            for product in stage.products(context):
                draft = Draft(folder := root / product.path, plan, None)
                if stage.label in ("prior", "spectra", "errors") or product.path == "files/maps%2Fcmb.fits":
                    made, seconds = computed(product, draft, folder)
                    chains.append(seconds)
                else:
                    product.recipe(draft, *product.inputs)
                    made = fill_in(product.path, pretend_done(product, draft, root), context.parts[0])
                context.sealed[product.path] = made
            if chains:
                yield stage.label, max(chains)


def main() -> None:
    threadpool_limits(1)
    unit = transform_seconds()
    print(f"One transform took {unit:.0f} s.\n")
    print("| sky | prior and alpha | spectra and errors | a FITS file |\n|---|--:|--:|--:|")
    for title, is_cut in {"full": False, "cut": True}.items():
        steps = dict.fromkeys(("prior", "spectra", "files"), 0.0)
        for stage, seconds in step_seconds(is_cut):
            steps["spectra" if stage == "errors" else stage] += seconds
        print(
            f"| {title} | {' | '.join(f'{seconds / unit:.3f}' for seconds in steps.values())} |", flush=True
        )


if __name__ == "__main__":
    main()
