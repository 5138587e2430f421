"""Everything that is found out before heavy work, for `daskmem check` and for `separate` alike."""

from dataclasses import dataclass
from pathlib import Path

from daskmem.engine.plan import Plan, format_bytes
from daskmem.engine.products import Summary
from daskmem.engine.resources import Resources
from daskmem.engine.runner import Runner
from daskmem.errors import Findings, InputError
from daskmem.io.sources import FileSource
from daskmem.io.store import Store, group
from daskmem.run.model import Run
from daskmem.run.reading import RunLike, load_run
from daskmem.run.resolve.offsets import without_known_offsets
from daskmem.run.resolve.pixels import check_pixels
from daskmem.run.resolve.whole_run import resolve_channels, resolve_job
from daskmem.stages.budget import disk_needed, plan_for
from daskmem.stages.inputs.marks import Marks
from daskmem.stages.inputs.scan import scan, still_holds
from daskmem.stages.job import ChannelModel, Job
from daskmem.stages.outputs.export import FILE_FOLDERS

_CAUTIOUS_CHUNK = 2**18  # pixels, for scanning when there is no plan
_SCANS = 5  # of a channel, at most


@dataclass(frozen=True)
class Checked:
    """A run that can go ahead. `scans` are by channel."""

    run: Run
    job: Job
    plan: Plan
    disk_bytes: int
    scans: dict[str, Summary]


def check_run(
    given: RunLike, resources: Resources, findings: Findings, store: Store | None, report: bool = True
) -> Checked:
    """Raise one InputError with every problem. Nothing is written to `store`, the output to be."""
    run, complete = load_run(given, findings)
    channels, frame = resolve_channels(run, findings)
    job = resolve_job(run, channels, frame, findings if complete else Findings(quiet=True))
    if store:
        check_inputs_are_safe(store, channels, findings)
    plan = None
    if job and complete:
        with findings.about("memory"):
            plan = plan_for(job, resources, report)
        with findings.about("disk"):
            if plan and store:
                _check_disk(store, disk_needed(job, plan, is_cut=False))
        findings.raise_problems()  # a run that does not fit is refused without reading its maps

    scans = _scans(channels, plan.pixel_chunk if plan else _CAUTIOUS_CHUNK, resources.runner, findings, store)
    scanned = [channel for channel in channels if channel.name in scans]
    check_pixels(scanned, scans, run.solver.coupled_iterations > 0, findings)
    findings.raise_problems()
    assert job and plan
    job = without_known_offsets(job, scans, findings)
    disk = disk_needed(job, plan, any(scans[c.name]["seen"] < 12 * c.nside**2 for c in channels))
    if store:
        _check_disk(store, disk)
    return Checked(run, job, plan, disk, scans)


def check_inputs_are_safe(store: Store, channels: list[ChannelModel], findings: Findings) -> None:
    out = Path(store.out.address)
    for maps in (channel.maps for channel in channels):
        for source in maps.sources:
            path = source.header.path.resolve() if isinstance(source, FileSource) else out
            if path == out / "mask.fits" or (path.parent.parent == out and path.parent.name in FILE_FOLDERS):
                findings.problem(f"the input {path} is where this run writes; move it out of {out}")


def _check_disk(store: Store, needed: int) -> None:
    free = store.out.free_bytes()
    if free is not None and free < needed and free < (more := needed - store.out.used_bytes()):
        raise InputError(
            f"this run needs {format_bytes(more)} of disk space in {store.out.address}, "
            f"where {free / 1e6:.0f} MB are free"
        )


def _scans(
    channels: list[ChannelModel],
    chunk: int,
    runner: Runner,
    findings: Findings,
    store: Store | None,
) -> dict[str, Summary]:
    scans = {}
    for channel in channels:
        record = store.record(group("maps", channel.name)) if store else None
        if record and still_holds(record.summary, channel.maps):
            scans[channel.name] = record.summary
    unread = [(channel, Marks()) for channel in channels if channel.name not in scans]
    for _ in range(_SCANS):  # one kind of missing pixel can hide another
        results = runner.compute("check", [scan(channel.maps, marks, chunk) for channel, marks in unread])
        read, unread = unread, []
        for (channel, marks), found in zip(read, results, strict=True):
            with findings.about(f"channel {channel.name!r}"):
                if isinstance(found, InputError):
                    raise found
                scans[channel.name] = found
                if (more := Marks(**found.pop("more_marks"))) != marks:
                    unread.append((channel, more))
    return scans
