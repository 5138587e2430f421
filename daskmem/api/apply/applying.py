"""Putting sets of maps through a finished run, several at a time."""

import itertools
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any

from daskmem.api.apply.finished import SEPARATION, fitted_products
from daskmem.api.apply.other_maps import Maps, setups_for
from daskmem.api.checking import check_inputs_are_safe
from daskmem.base.errors import Findings, InputError
from daskmem.engine.keys import key_of
from daskmem.engine.maker import Maker
from daskmem.engine.plan import Plan
from daskmem.engine.products import Sealed
from daskmem.engine.progress import progress_bars
from daskmem.engine.resources import acquire
from daskmem.engine.runner import Runner
from daskmem.io.store.failures import explained_failures
from daskmem.io.store.folder import Folder
from daskmem.io.store.ownership import refuse_if_foreign
from daskmem.io.store.reading import Store, kind_of, prefix_of
from daskmem.io.store.writing import writing_to
from daskmem.kernels.sphere.spin import PARTS
from daskmem.result.result import Result
from daskmem.run.model import Run
from daskmem.sky.quantities import number_in
from daskmem.stages.budget import plan_for
from daskmem.stages.ingest.blocks import has_arrays
from daskmem.stages.ingest.maps import require_unchanged
from daskmem.stages.job import ChannelInput
from daskmem.stages.outputs.export import applied_files
from daskmem.stages.schedule import graphs_for, make_graph
from daskmem.stages.stage import Context

_MOST_AT_ONCE = 16  # each has a lock, and its scratch on disk
_NOT_LINEAR = (
    "the run's solve is not linear (maximum entropy, or a coupled one that may stop early): these maps are "
    'solved with its priors and alpha, so results do not add. method = "wiener" makes it linear'
)
_ONE_SET = (Run, str, os.PathLike, Mapping)
Where = str | os.PathLike[str]
_KEPT = ("solution", "coupled", "fields", "car_fields", "files")  # of the products that it makes


def apply(
    result: Result | Where,
    maps: Maps | Iterable[Maps],
    out: Where | None = None,
    *,
    workers: int | None = None,
    memory: str | float | None = None,
    scheduler: Any = None,
    progress: bool = False,
    worker_wait: float | None = None,
) -> Any:
    """Put other maps through a finished run's cut, weights, gains and priors. Nothing is fitted.

    Noise alone gives the noise of the run's maps, and foregrounds alone give what is left of them.

    Parameters
    ----------
    result : Result or path
        The finished run, or its folder.
    maps : dict, Run, path, or an iterable of them
        One set of maps, or several. A dict has a map for each channel's name. The maps need the run's nsides,
        and are in its units unless they state others.
    out : path, optional
        The output folder. Several sets go to out/0000, out/0001 and so on. The default is a temporary folder.
    workers : int, optional
        The number of local threads. The default is one for each core.
    memory : str or float, optional
        A budget such as "2GB", or a number of bytes. It is for the whole local run, or for each worker of a
        cluster.
    scheduler : str or dask.distributed.Client, optional
        A cluster's address or client, or "threads". The default is the current client if there is one, and
        otherwise local threads.
    progress : bool, default False
        Show the progress of each stage.
    worker_wait : float, optional
        The seconds for which a cluster may be without workers. The default is 30.

    Returns
    -------
    Result or list of Result
        One for each set. Only its `map` and `alm` can be used.
    """
    result = result if isinstance(result, Result) else Result(result)
    is_one = isinstance(maps, _ONE_SET)
    results: list[Result] = []
    with ExitStack() as stack:
        stack.enter_context(
            explained_failures(Folder.at(out or tempfile.gettempdir()), resumes=out is not None)
        )
        fitted, findings, solver = fitted_products(result), Findings(), result._run["settings"]["solver"]
        is_modelled = any(
            p.names("local") != p.names("fields") and not p.has("unit_filters") for p in result._spins
        )
        if is_modelled and (solver["coupled_iterations"] or solver["method"] == "mem"):
            findings.notice(_NOT_LINEAR)
        bars = stack.enter_context(progress_bars(progress))
        options = number_in("byte", memory), scheduler, number_in("s", worker_wait)
        resources = stack.enter_context(acquire(workers, *options, bars))
        sets = _contexts(result, fitted, [maps] if is_one else maps, findings)
        sets = iter(list(sets)) if isinstance(maps, list | tuple) else sets  # so that all problems come first
        threads = resources.cluster_threads()[0] if resources.runner.cluster else resources.runner.workers
        while batch := list(itertools.islice(sets, min(max(threads, 2), _MOST_AT_ONCE))):
            widest = max(batch, key=lambda run: run.job.map_dtype)
            plan = plan_for(widest.jobs, resources, False)
            resources.runner.workers = plan.workers
            names = [None if is_one else f"{len(results) + i:04d}" for i in range(len(batch))]
            results += _make(result, batch, out, names, resources.runner, plan, findings.notices)
    return results[0] if is_one else results


def _contexts(result: Result, fitted: dict[str, Sealed], sets: Any, findings: Findings) -> Iterator[Context]:
    for number, given in enumerate(sets):
        if not isinstance(given, _ONE_SET):
            raise InputError(
                "maps should be a Run, a run file, or a dict by channel name; or a list of those"
            )
        with findings.about(str(given) if isinstance(given, str | os.PathLike) else f"maps {number}"):
            jobs = setups_for(result, given, findings)
        findings.raise_problems()
        yield Context(jobs[0], jobs, dict(fitted))


def _make(
    result: Result,
    batch: list[Context],
    out: Where | None,
    names: list[str | None],
    runner: Runner,
    plan: Plan,
    notices: list[str],
) -> list[Result]:
    with ExitStack() as undo:
        folders = [_folder(out, name, undo) for name in names]
        stores = [Store.inside(folder) for folder in folders]
        keys = [key_of(result._run["key"], [c.maps for c in _channels(run)]) for run in batch]
        for store, run in zip(stores, batch, strict=True):
            _check_folder(store, run)
        with ExitStack() as locks:
            work = [
                (Maker(locks.enter_context(writing_to(store)), runner, plan), run, key)
                for store, run, key in zip(stores, batch, keys, strict=True)
                if not _is_done(store, run, key)
            ]
            for graph in graphs_for([applied_files], batch[0].jobs, SEPARATION) if work else ():
                make_graph(graph, [(maker, run) for maker, run, _ in work])
            runner.release_inputs()
            for maker, run, key in work:
                _finish(result, maker, run, key, notices)
        results = [Result(folder.address) for folder in folders]
        undo.pop_all()
    for own in results if out is None else ():
        weakref.finalize(own, shutil.rmtree, own.folder, ignore_errors=True)
    return results


def _channels(run: Context) -> list[ChannelInput]:
    return [channel for job in run.jobs for channel in job.channels]


def _folder(out: Where | None, name: str | None, undo: ExitStack) -> Folder:
    if out is not None:
        return Folder.at(out) / name if name else Folder.at(out)
    undo.callback(shutil.rmtree, path := tempfile.mkdtemp(prefix="daskmem-"), ignore_errors=True)
    return Folder.at(path)


def _check_folder(store: Store, run: Context) -> None:
    refuse_if_foreign(store)
    if any(store.root.names(prefix_of(spin) + "maps") for spin in PARTS):
        raise InputError(
            f"{store.out.address} holds a separation, which this would replace; choose another folder"
        )
    check_inputs_are_safe(store, [s for c in _channels(run) for s in c.maps.sources], findings := Findings())
    findings.raise_problems()


def _is_done(store: Store, run: Context, key: str) -> bool:
    earlier = store.description() or {}
    if earlier.get("applied", {}).get("maps") != key or any(has_arrays(c.maps) for c in _channels(run)):
        return False
    return all(store.is_whole(path) for path in earlier["products"])


def _finish(result: Result, maker: Maker, run: Context, key: str, notices: list[str]) -> None:
    require_unchanged(run.jobs)
    result._parts[0].require_unchanged()
    kept = {path: own for path, own in maker.keys.items() if kind_of(path) in _KEPT}
    maker.writer.keep_only(kept)
    changes: dict[str, Any] = {
        "applied": {"to": result.folder, "maps": key},
        "key": key_of(kept),
        "products": kept,
    }
    gone: dict[str, Any] = {
        "parameters": [],
        "splits": [],
        "coupled": None,
        "alpha": None,
        "chi2_per_mode": None,
    }
    changes |= gone | {"polarisation": (own := result._run.get("polarisation")) and own | gone}
    changes["fitted"] = {name: own for name, own in result.fitted.items() if name not in ("r", "lensing")}
    changes |= {"notices": notices, "seconds": dict(maker.runner.seconds), "reused": []}
    maker.writer.describe(result._run | changes)
