"""A whole run: its goals, and whatever they need."""

from collections.abc import Sequence

from daskmem.engine.maker import Maker
from daskmem.io.store.arrays import DamagedStore
from daskmem.stages.agreement.amending import amended_jobs
from daskmem.stages.agreement.table import agreement
from daskmem.stages.analysis.leakage import leakage
from daskmem.stages.checks.blind import blind_check
from daskmem.stages.checks.retention import retention
from daskmem.stages.checks.splits import sky_in_splits
from daskmem.stages.ingest.maps import require_unchanged, stored_maps
from daskmem.stages.job import Job
from daskmem.stages.outputs.export import files
from daskmem.stages.schedule import graphs_for, make_graph
from daskmem.stages.stage import Fitting, Need

FIRST_GOALS = (stored_maps, agreement)
GOALS = (agreement, files, blind_check, retention, sky_in_splits, leakage)
_REPAIRS = 20


def run_stages(jobs: list[Job], maker: Maker, goals: Sequence[Need] = ()) -> Fitting:
    """Bring the store up to date, for these `goals` or else for all.

    A chunk that fails its checksum on the way is dropped with its product, which is then made again.
    """
    for attempt in range(_REPAIRS + 1):
        try:
            run = _run_once(jobs, maker, goals or GOALS)
            break
        except DamagedStore as damage:
            if attempt == _REPAIRS:
                raise
            maker.writer.remove_drafts()
            if damage.product:
                maker.writer.vacate(damage.product)
    maker.writer.keep_only(run.sealed)
    return run


def _run_once(jobs: list[Job], maker: Maker, goals: Sequence[Need]) -> Fitting:
    """The table of agreement comes first, as it may change the jobs for all that follows."""
    run = Fitting(jobs[0], jobs, {})
    done = _reach(FIRST_GOALS, run, maker, set())
    jobs = amended_jobs(run)
    _reach(goals, run := Fitting(jobs[0], jobs, run.sealed), maker, done)
    return run


def _reach(goals: Sequence[Need], run: Fitting, maker: Maker, done: set[Need]) -> set[Need]:
    """Returns the stages that it ran."""
    graphs = graphs_for(goals, run.jobs, done)
    for graph in graphs:
        make_graph(graph, [(maker, run)])
        if stored_maps in graph:
            maker.runner.release_inputs()
            require_unchanged(run.jobs)
    return {own for graph in graphs for own in graph}
