"""The whole job in one call."""

import os
import shutil
import tempfile
import time
import weakref
from contextlib import ExitStack
from typing import Any

from daskmem.api.checking import Checked, check_run
from daskmem.base.errors import Findings, InputError
from daskmem.engine.keys import key_of
from daskmem.engine.maker import Maker
from daskmem.engine.progress import progress_bars
from daskmem.engine.resources import acquire
from daskmem.engine.runner import Runner
from daskmem.io.store.failures import explained_failures
from daskmem.io.store.folder import Folder
from daskmem.io.store.lock import locked
from daskmem.io.store.ownership import REPORT_NAME, has_our_report, refuse_if_foreign
from daskmem.io.store.reading import Store
from daskmem.io.store.writing import StoreWriter, writing_to
from daskmem.result.description import describe
from daskmem.result.diagnosis import diagnose
from daskmem.result.result import Result
from daskmem.run.reading import RunLike
from daskmem.sky.quantities import number_in
from daskmem.stages.pipeline import run_stages


def separate(
    run: RunLike,
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    memory: str | float | None = None,
    scheduler: Any = None,
    report: bool = True,
    progress: bool = False,
    worker_wait: float | None = None,
) -> Result:
    """Separate a sky into its components.

    Parameters
    ----------
    run : Run or path
        A run, or a run file.
    out : path, optional
        The output folder, or an fsspec URL. Whatever an earlier run left there that still holds is reused.
        Without it, the result lives in a temporary folder for as long as the object does.
    workers : int, optional
        The number of local threads. The default is one for each core.
    memory : str or float, optional
        A budget such as "2GB", or a number of bytes. It is for the whole local run, or for each worker of a
        cluster.
    scheduler : str or dask.distributed.Client, optional
        A cluster's address or client, or "threads". The default is the current client if there is one, and
        otherwise local threads.
    report : bool, default True
        Write report.html in `out`.
    progress : bool, default False
        Show the progress of each stage.
    worker_wait : float, optional
        The seconds for which a cluster may be without workers. The default is 30.

    Returns
    -------
    Result
        The maps, spectra and errors, which are read from the folder when you ask for them.

    Raises
    ------
    InputError
        Before anything is written, if the run cannot be done. Or later, if the channels turn out not to hold
        the same sky.

    Warns
    -----
    Notice
        For whatever was assumed or mended, or looks wrong.
    """
    with ExitStack() as cleanup:
        folder, findings = Folder.at(tempfile.mkdtemp(prefix="daskmem-") if out is None else out), Findings()
        if out is None:
            cleanup.callback(shutil.rmtree, folder.address, ignore_errors=True)
        store, report = Store.inside(folder), report and out is not None
        with explained_failures(folder, resumes=out is not None):
            refuse_if_foreign(store)
            with (
                progress_bars(progress) as bars,
                acquire(
                    workers, number_in("byte", memory), scheduler, number_in("s", worker_wait), bars
                ) as resources,
            ):
                checked, runner = check_run(run, resources, findings, store, report), resources.runner
                runner.workers = checked.plan.workers
                with writing_to(store) as writer:
                    _compute(checked, Maker(writer, runner, checked.plan), findings)
                    if report:
                        _add_report(writer, runner)
                    result = Result(folder.address)
        if out is None:
            weakref.finalize(result, cleanup.pop_all().close)
        return result


def _compute(checked: Checked, maker: Maker, findings: Findings) -> None:
    finished, runner = run_stages(checked.jobs, maker), maker.runner
    diagnose(finished, findings)
    description = describe(checked.run, finished, findings.notices)
    description["key"] = key_of(sorted(finished.sealed.items()))
    description["products"] = {path: maker.keys[path] for path in finished.sealed}
    description["seconds"] = runner.seconds
    description["reused"] = [stage for stage in runner.seconds if stage not in runner.computed]
    before = maker.writer.store.description() or {}
    is_outdated = any(before.get(entry) != description[entry] for entry in ("key", "settings"))
    if is_outdated and has_our_report(maker.writer.store.out):
        maker.writer.remove_file(REPORT_NAME)  # it shows an earlier run
    maker.writer.describe(description)


def _add_report(writer: StoreWriter, runner: Runner) -> None:
    from daskmem.report.page import write_page

    started = time.perf_counter()
    result = Result(writer.store.out.address)
    write_page(result, runner, writer.lease)
    writer.describe({**result._run, "seconds": {**result.seconds, "report": time.perf_counter() - started}})


def write_report(folder: str | os.PathLike[str]) -> str:
    """Write report.html for a finished run.

    Parameters
    ----------
    folder : path
        The run's output folder.

    Returns
    -------
    str
        The report's path.
    """
    from daskmem.report.page import write_page

    with explained_failures(Folder.at(folder)):
        result = Result(folder)
        result._parts[0].require("spectra")
        if (out := result._store.out).archive:
            raise InputError(f"nothing can be written into {out.archive}; unpack it first")
        with acquire() as resources, locked(out) as lease:
            write_page(result, resources.runner, lease)
    return out.path(REPORT_NAME)


def check(run: RunLike, *, workers: int | None = None, memory: str | float | None = None) -> tuple[str, ...]:
    """Check a run and its files as `separate` does first, and write nothing.

    Parameters
    ----------
    run : Run or path
        A run, or a run file.
    workers : int, optional
        The number of local threads. The default is one for each core.
    memory : str or float, optional
        A budget such as "2GB", or a number of bytes. It is for the whole local run, or for each worker of a
        cluster.

    Returns
    -------
    tuple of str
        The warnings.

    Raises
    ------
    InputError
        With every problem that was found.
    """
    findings = Findings()
    inspect(run, workers, memory, findings)
    return tuple(findings.notices)


def inspect(run: RunLike, workers: int | None, memory: str | float | None, findings: Findings) -> Checked:
    with acquire(workers, number_in("byte", memory)) as resources:
        return check_run(run, resources, findings, None)
