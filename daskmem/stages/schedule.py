"""The order of the stages, and their grouping into Dask graphs, from what each one needs."""

from collections.abc import Collection, Iterable, Iterator, Sequence

from daskmem.engine.maker import Maker, make_together
from daskmem.stages.job import Setup
from daskmem.stages.stage import Context, Need, Stage


def graphs_for(
    goals: Sequence[Need], jobs: Sequence[Setup], done: Collection[Need] = ()
) -> list[list[Stage]]:
    """The stages that lead to the `goals`, less those that are `done`. No stage needs one in its own graph.

    Each is in the earliest graph that it can be in, except that fillers are in the latest, and start last.
    """
    waits_for: dict[Stage, list[Stage]] = {}  # a stage is entered after all of those

    def enter(needs: Sequence[Need], jobs_of_reader: Iterable[Setup]) -> list[Stage]:
        stages = [found for job in jobs_of_reader for found in _nearest_stages(needs, job, done)]
        for own in stages:
            if own not in waits_for:
                waits_for[own] = enter(own.needs, jobs if own.per == "run" else filter(own.applies, jobs))
        return stages

    enter(goals, jobs)
    turn: dict[Stage, int] = {}
    for own, earlier in waits_for.items():
        turn[own] = max((turn[other] + 1 for other in earlier), default=0)
    count = max(turn.values(), default=-1) + 1
    for own in (own for own in reversed(turn) if own.is_filler):
        turn[own] = min((turn[other] for other in turn if own in waits_for[other]), default=count) - 1
    ordered = sorted(turn, key=lambda own: own.is_filler)
    return [[own for own in ordered if turn[own] == number] for number in range(count)]


def _nearest_stages(needs: Sequence[Need], job: Setup, done: Collection[Need]) -> Iterator[Stage]:
    for need in needs:
        if need not in done and need.applies(job):
            yield from [need] if isinstance(need, Stage) else _nearest_stages(need.needs, job, done)


def stages_behind(goals: Sequence[Need], stop_at: Collection[Need] = ()) -> set[Stage]:
    """All that any job might need for the `goals`, without looking behind those to `stop_at`."""
    found, unseen = set[Need](), set(goals)
    while unseen:
        found |= unseen
        unseen = {need for own in unseen if own not in stop_at for need in own.needs} - found
    return {need for need in found if isinstance(need, Stage)}


def make_graph(graph: Sequence[Stage], runs: Sequence[tuple[Maker, Context]]) -> None:
    """Bring these stages' products up to date, in one store or in several."""
    work = [(maker, own.label, own.products(run), run.sealed) for own in graph for maker, run in runs]
    make_together(work)
