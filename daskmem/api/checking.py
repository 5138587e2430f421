"""Everything that is found out before heavy work, for `daskmem check` and for `separate` alike."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from daskmem.base.errors import Findings, InputError
from daskmem.engine.plan import Plan, format_bytes
from daskmem.engine.products import Summary
from daskmem.engine.resources import Resources
from daskmem.engine.runner import Runner
from daskmem.io.maps.sources import FileSource, Source
from daskmem.io.store.reading import Store, group, prefix_of
from daskmem.run.model import Run
from daskmem.run.reading import RunLike, load_run
from daskmem.run.resolve.aliasing import notice_aliasing
from daskmem.run.resolve.coverage import with_coverage
from daskmem.run.resolve.names import check_portable
from daskmem.run.resolve.offsets import without_known_offsets
from daskmem.run.resolve.outputs import with_car_output, with_output_fields
from daskmem.run.resolve.pixels import check_pixels
from daskmem.run.resolve.precision import with_precision
from daskmem.run.resolve.requests import with_known_cuts, with_requests
from daskmem.run.resolve.spins import run_for_spin, spins_of
from daskmem.run.resolve.whole_run import resolve_channels, resolve_job
from daskmem.stages.budget import bandpower_bytes, plan_for
from daskmem.stages.disk import disk_needed
from daskmem.stages.ingest.scan import scan, still_holds
from daskmem.stages.ingest.sentinels import Sentinels
from daskmem.stages.job import ChannelModel, Job
from daskmem.stages.outputs.export import FILE_FOLDERS

_SCANS = 5  # of a channel, at most
_MASK_FILES = ("mask.fits", "mask_p.fits", "analysis_mask.fits")


@dataclass(frozen=True)
class Checked:
    """A run that can go ahead. It has a job for intensity, one for polarisation, or both."""

    run: Run
    jobs: list[Job]
    plan: Plan
    disk_bytes: int


def check_run(
    given: RunLike, resources: Resources, findings: Findings, store: Store | None, report: bool = True
) -> Checked:
    """Raise one InputError with every problem. Nothing is written to `store`, the output to be."""
    run, complete = load_run(given, findings)
    check_portable(run, bool(store and not store.out.is_local), findings)
    runs, channels, jobs = _resolved(run, complete, findings)
    if store:
        check_inputs_are_safe(
            store, [s for own in channels.values() for c in own for s in c.maps.sources], findings
        )
    plan = None
    if jobs and complete:
        jobs = with_car_output(
            with_output_fields(jobs, run.output.fields, findings), run.output.car, findings
        )
        jobs = with_requests(jobs, run, findings)
        if store and jobs[0].spectra:
            check_inputs_are_safe(store, jobs[0].spectra.masks, findings)
        with findings.about("memory"):
            plan = plan_for(jobs, resources, report)
        with findings.about("disk"):
            if plan and store:
                _check_disk(store, sum(disk_needed(job, plan) for job in jobs))
        findings.raise_problems()  # a run that does not fit is refused without reading its maps

    scans = {}
    for spin, own in channels.items():
        with findings.about_spin(spin):
            scans[spin] = found = _scans(own, spin, plan, resources.runner, findings, store)
            check_pixels([c for c in own if c.name in found], found, runs[spin], findings)
    findings.raise_problems()
    assert jobs and plan
    jobs = with_coverage([replace(job, scans=scans[job.spin]) for job in jobs], run, findings)
    findings.raise_problems()
    jobs = with_known_cuts([with_precision(without_known_offsets(job, findings)) for job in jobs])
    if any(job.has_regions for job in jobs):
        plan = plan_for(jobs, resources, report)
    with findings.about_spin(jobs[-1].spin):
        notice_aliasing(jobs[-1], run.pixel_window, findings)
    disk = sum(disk_needed(job, plan) for job in jobs) + int(bandpower_bytes(jobs)[1])
    if store:
        _check_disk(store, disk)
    return Checked(run, jobs, plan, disk)


def _resolved(
    run: Run, complete: bool, findings: Findings
) -> tuple[dict[int, Run], dict[int, list[ChannelModel]], list[Job]]:
    """By spin, the run and the channels that have no problem; and the jobs, unless there is any."""
    runs: dict[int, Run] = {}
    channels: dict[int, list[ChannelModel]] = {}
    jobs: list[Job] = []
    for spin in spins_of(run.stokes):
        with findings.about_spin(spin):
            known = len(findings.problems)
            if own := run_for_spin(run, spin, findings):
                across = findings if complete and len(findings.problems) == known else Findings(quiet=True)
                runs[spin], (channels[spin], frame) = own, resolve_channels(own, findings, spin)
                job = resolve_job(own, channels[spin], frame, across, spin, jobs[0] if jobs else None)
                jobs += [job] if job else []
    return runs, channels, jobs if len(jobs) == len(spins_of(run.stokes)) else []


def check_inputs_are_safe(store: Store, sources: Iterable[Source], findings: Findings) -> None:
    out = Path(store.out.address)
    for path in (source.header.path.resolve() for source in sources if isinstance(source, FileSource)):
        if (path.parent == out and path.name in _MASK_FILES) or (
            path.parent.parent == out and path.parent.name in FILE_FOLDERS
        ):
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
    spin: int,
    plan: Plan | None,
    runner: Runner,
    findings: Findings,
    store: Store | None,
) -> dict[str, Summary]:
    scans = {}
    for channel in channels:
        record = store.record(prefix_of(spin) + group("maps", channel.name)) if store else None
        if record and still_holds(record.summary, channel.maps):
            scans[channel.name] = record.summary
    unread = [(channel, Sentinels()) for channel in channels if channel.name not in scans]
    for _ in range(_SCANS):  # one kind of missing pixel can hide another
        results = runner.compute(
            "check", [scan(channel.maps, sentinels, plan) for channel, sentinels in unread]
        )
        read, unread = unread, []
        for (channel, sentinels), found in zip(read, results, strict=True):
            with findings.about(f"channel {channel.name!r}"):
                if isinstance(found, InputError):
                    raise found
                scans[channel.name] = found
                if (more := Sentinels(**found.pop("more_marks"))) != sentinels:
                    unread.append((channel, more))
    return scans
