"""Everything that is found out before heavy work, for `daskmem check` and for `separate` alike."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from daskmem.engine.graph import Summary, digest
from daskmem.engine.resources import Resources
from daskmem.engine.runner import Runner
from daskmem.errors import Findings, InputError
from daskmem.io.sources import FileSource
from daskmem.io.store import Store, group
from daskmem.run.model import Channel, Component, Run
from daskmem.run.reading import anchored, read_run, read_tables
from daskmem.run.resolve.pixels import check_pixels
from daskmem.run.resolve.whole_run import resolve_channels, resolve_job
from daskmem.stages.budget import Plan, disk_needed, format_bytes
from daskmem.stages.inputs.maps import maps_key
from daskmem.stages.inputs.scan import scan
from daskmem.stages.job import ChannelModel, Job
from daskmem.stages.outputs.export import FILE_FOLDERS

RunLike = Run | str | os.PathLike[str]
_CAUTIOUS_CHUNK = 2**18  # pixels, for scanning when there is no plan


@dataclass(frozen=True)
class Checked:
    """A run that can go ahead. `keys` and `scans` are by channel."""

    run: Run
    job: Job
    plan: Plan
    disk_bytes: int
    keys: dict[str, str]
    scans: dict[str, Summary]


def check_run(
    given: RunLike, resources: Resources, runner: Runner, findings: Findings, store: Store | None
) -> Checked:
    """Raise one InputError with every problem. Nothing is written to `store`, the output to be."""
    run, complete = _load(given, findings)
    resolved = resolve_channels(run, findings)
    job = resolve_job(run, resolved, findings if complete else Findings(quiet=True))
    if store:
        _check_inputs_are_safe(store, [channel.model for channel in resolved], findings)
    plan = None
    if job and complete:
        with findings.about("memory"):
            plan = resources.plan(job)
        with findings.about("disk"):
            if plan and store:
                _check_disk(store, disk_needed(job, plan, is_cut=False))
        findings.raise_problems()  # a run that does not fit is refused without reading its maps

    channels = [channel.model for channel in resolved]
    keys = {channel.name: maps_key(channel.maps) for channel in channels}
    scans = _scans(channels, keys, plan.pixel_chunk if plan else _CAUTIOUS_CHUNK, runner, findings, store)
    scanned = [channel for channel in channels if channel.name in scans]
    check_pixels(scanned, scans, run.solver.coupled_iterations > 0, findings)
    findings.raise_problems()
    assert job and plan
    disk = disk_needed(job, plan, any(scans[c.name]["seen"] < 12 * c.nside**2 for c in channels))
    if store:
        _check_disk(store, disk)
    keys |= {name: digest(keys[name], scan["content"]) for name, scan in scans.items() if scan["content"]}
    return Checked(run, job, plan, disk, keys, scans)


def _load(given: RunLike, findings: Findings) -> tuple[Run, bool]:
    """The run; or, if its file has mistakes, the parts that have none, so that they get checked too.

    The flag says that no part had to be left out, so checks across parts will not mislead.
    """
    if isinstance(given, Run):
        return anchored(given, Path.cwd()), True
    tables = read_tables(Path(given))
    try:
        return read_run(given), True
    except InputError as error:
        findings.problems += error.problems
    channels = _valid_entries(Channel, tables.get("channel"))
    components = _valid_entries(Component, tables.get("component"))
    if not channels:
        findings.raise_problems()
    rest = Run(lmax=2, channels=channels, components=components or (Component(kind="cmb"),))
    complete = bool(components) and (len(channels), len(components)) == (
        len(tables["channel"]),
        len(tables["component"]),
    )
    for key in sorted(tables.keys() & (Run.model_fields.keys() - {"channels", "components"})):
        try:
            rest = rest.replace(**{key: tables[key]})
        except InputError:
            complete = False
    return anchored(rest, Path(given).absolute().parent), complete


def _valid_entries(model: Any, tables: Any) -> tuple[Any, ...]:
    entries = []
    for table in tables if isinstance(tables, list) else []:
        with suppress(InputError):
            if isinstance(table, Mapping):
                entries.append(
                    model(**{key: value for key, value in table.items() if key in model.model_fields})
                )
    return tuple(entries)


def _check_inputs_are_safe(store: Store, channels: list[ChannelModel], findings: Findings) -> None:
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
    keys: dict[str, str],
    chunk: int,
    runner: Runner,
    findings: Findings,
    store: Store | None,
) -> dict[str, Summary]:
    scans = {}
    for name, key in keys.items():
        if store and (record := store.record(group("maps", name))) and record.key == key:
            scans[name] = record.summary
    unread = [channel for channel in channels if channel.name not in scans]
    for channel, found in zip(
        unread, runner.compute("check", [scan(c.maps, chunk) for c in unread]), strict=True
    ):
        with findings.about(f"channel {channel.name!r}"):
            if isinstance(found, InputError):
                raise found
            scans[channel.name] = found
    return scans
