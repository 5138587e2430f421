"""The whole job in one call."""

import os
import shutil
import tempfile
import time
import weakref
from typing import Any

from daskmem.checking import Checked, RunLike, check_run
from daskmem.description import describe
from daskmem.engine.graph import Context, digest
from daskmem.engine.progress import progress_bars
from daskmem.engine.resources import acquire
from daskmem.engine.runner import Runner
from daskmem.errors import Findings
from daskmem.io.failures import explained_failures
from daskmem.io.folder import Folder
from daskmem.io.lock import locked
from daskmem.io.store import Store
from daskmem.result import Result
from daskmem.stages.pipeline import run_stages

REPORT_NAME = "report.html"


def separate(
    run: RunLike,
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    memory: str | float | None = None,
    scheduler: Any = None,
    report: bool = True,
    progress: bool = False,
) -> Result:
    """Separate the sky that `run`, a Run or a run file, describes.

    `out` is a folder or an fsspec URL. Whatever an earlier run left there that still holds is reused.
    Without it, the result lives in a temporary folder for as long as the object does, and has no report.
    `memory`, such as "2GB", is the budget of the whole local run, or of each worker on a cluster.
    `scheduler` is an address, a dask.distributed Client, or "threads"; by default the current Client
    if there is one, and else `workers` local threads.

    Raises InputError, before anything is written, if the run cannot be done. Doubts are Notice warnings.
    """
    if out is None:
        temporary = tempfile.mkdtemp(prefix="daskmem-")
        try:
            result = separate(
                run,
                temporary,
                workers=workers,
                memory=memory,
                scheduler=scheduler,
                report=False,
                progress=progress,
            )
        except BaseException:
            shutil.rmtree(temporary, ignore_errors=True)
            raise
        weakref.finalize(result, shutil.rmtree, temporary, ignore_errors=True)
        return result

    store, findings = Store(Folder.at(out)), Findings()
    with (
        explained_failures(store.out),
        acquire(workers, memory, scheduler, report) as resources,
        progress_bars(progress) as bars,
    ):
        store.refuse_if_foreign()
        runner = Runner(resources.workers, resources.client, bars)
        checked = check_run(run, resources, runner, findings, store)
        runner.workers = checked.plan.workers
        with locked(store.out):
            store.initialise()
            _compute(checked, store, runner, findings)
            if report:
                _add_report(store, runner)
        return Result(out)


def _compute(checked: Checked, store: Store, runner: Runner, findings: Findings) -> None:
    context = Context(checked.job, checked.plan, store)
    run_stages(context, runner, checked.keys, checked.scans)
    description = describe(checked.run, context, findings)
    description["key"] = digest(sorted((path, record.key) for path, record in context.records.items()))
    description["seconds"] = runner.seconds
    description["reused"] = [stage for stage in runner.seconds if stage not in runner.computed]
    if (store.description() or {}).get("key") != description["key"]:
        store.out.remove(REPORT_NAME)  # it shows an earlier run
    store.describe(description)


def _add_report(store: Store, runner: Runner) -> None:
    from daskmem.report.page import write_page

    started = time.perf_counter()
    result = Result(store.out.address)
    write_page(result, runner, REPORT_NAME)
    store.describe({**result._run, "seconds": {**result.seconds, "report": time.perf_counter() - started}})


def write_report(folder: str | os.PathLike[str]) -> str:
    """Write report.html for the finished run in `folder`, and return its path."""
    from daskmem.report.page import write_page

    out = Folder.at(folder)
    with explained_failures(out), acquire(None, None, None) as resources:
        result = Result(folder)
        with locked(result._store.out):
            write_page(result, Runner(resources.workers, resources.client), REPORT_NAME)
    return result._store.out.path(REPORT_NAME)


def check(run: RunLike, *, workers: int | None = None, memory: str | float | None = None) -> tuple[str, ...]:
    """Look at a run as `separate` does first. Raises InputError with every problem; returns the notices."""
    findings = Findings()
    inspect(run, workers, memory, findings)
    return tuple(findings.notices)


def inspect(run: RunLike, workers: int | None, memory: str | float | None, findings: Findings) -> Checked:
    with acquire(workers, memory, None) as resources:
        return check_run(run, resources, Runner(resources.workers, resources.client), findings, None)
