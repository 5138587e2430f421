"""Matching other maps to a finished run's channels."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from daskmem.base.errors import Findings, InputError
from daskmem.run.model import Channel, Run
from daskmem.run.reading import anchored, read_tables
from daskmem.run.resolve.channels import band_of
from daskmem.run.resolve.map_units import sky_unit
from daskmem.run.resolve.maps import common_frame, open_map
from daskmem.run.resolve.spins import intensity_channel, notice_missing_conventions, polarised_channel
from daskmem.run.values import MapFile, stated_unit
from daskmem.sky.bands import Band
from daskmem.sky.units import recognise_unit
from daskmem.stages.job import ChannelModel, Job

Maps = Run | str | os.PathLike[str] | Mapping[str, Any]


def with_maps(jobs: list[Job], given: Maps, settings: dict[str, Any], findings: Findings) -> list[Job]:
    """Of a run, only its channels' maps and their units count. A mapping has a map by each channel's name.

    `settings` are the finished run's keys.
    """
    first, keys = jobs[0], {own["name"]: own for own in settings["channels"]}
    run = (
        None if isinstance(given, Mapping) else given if isinstance(given, Run) else _read(Path(given), first)
    )
    listed = {c.name: c for c in anchored(run, Path.cwd()).channels} if run else dict(given)  # type: ignore[arg-type]
    if not {*(names := [channel.name for channel in first.channels])} <= listed.keys() <= keys.keys():
        raise InputError(
            f"the run's channels are {', '.join(names)}, but these are {', '.join(map(str, listed))}"
        )
    if run and run.frame and first.frame not in ("", run.frame):
        findings.problem(f"frame = {run.frame!r}, but the finished run is in {first.frame!r}")
    changed = []
    for job in jobs:
        models, picked = list(job.channels), []
        for index, model in enumerate(job.channels):
            with findings.about(f"channel {model.name!r}"):
                channel, own = listed[model.name], keys[model.name]
                if run:
                    ordering, convention = channel.ordering or run.ordering, run.convention
                else:
                    channel = anchored(
                        Channel(**_completed({"name": model.name, "map": channel}, job)), Path.cwd()
                    )
                    ordering, convention = _as_in_the_run(channel, own, settings)
                    if isinstance(table := own.get("polarisation"), dict) and "convention" in table:
                        channel = channel.replace(polarisation={"convention": convention})
                picked.append(_of_side(channel, job.spin, convention, len(jobs) == 1, findings))
                models[index] = _with_map(model, picked[-1], ordering, "bandpass" in own, findings)
        notice_missing_conventions(picked if job.spin else [], findings)
        common_frame(job.frame or None, [sky for model in models for sky in model.maps.skies], findings)
        changed.append(replace(job, channels=tuple(models)))
    return changed


def _of_side(channel: Channel, spin: int, convention: str | None, alone: bool, findings: Findings) -> Channel:
    if not spin:
        return intensity_channel(channel)
    if (polarised := polarised_channel(channel, convention, alone, findings)) is None:
        raise InputError("the run has its Q and U, but this map holds none")
    return polarised


def _read(path: Path, job: Job) -> Run:
    tables: dict[str, Any] = {"lmax": job.lmax} | read_tables(path)
    if isinstance(listed := tables.get("channel"), list):
        tables["channel"] = [_completed(keys, job) if isinstance(keys, dict) else keys for keys in listed]
    return anchored(Run(**tables), path.absolute().parent)


def _completed(keys: dict[str, Any], job: Job) -> dict[str, Any]:
    """With what a channel must have, but `apply` does not use."""
    ghz = next((c.frequency_ghz for c in job.channels if c.name == str(keys.get("name"))), 1)
    defaults: dict[str, Any] = {"frequency_ghz": ghz}
    if "beam" not in keys:
        defaults["fwhm_arcmin"] = 0
    if not keys.keys() & {"variance", "inverse_variance", "sigma0", "noise_spectrum"}:
        defaults["depth"] = "1 uK_CMB deg"
    return defaults | keys


def _as_in_the_run(channel: Channel, keys: dict[str, Any], settings: dict[str, Any]) -> tuple[Any, Any]:
    """The ordering of the run's own map, if both that and this one are arrays; and the run's convention."""
    ours, theirs = (
        given[0] if isinstance(given, list | tuple) else given
        for given in (channel.map, keys.get("splits", [keys.get("map")])[0])
    )
    own = keys["polarisation"] if isinstance(keys.get("polarisation"), dict) else {}
    are_arrays = isinstance(theirs, str) and not isinstance(ours, MapFile)
    ordering = keys.get("ordering", settings.get("ordering")) if are_arrays else None
    return ordering, own.get("convention", settings.get("convention"))


def _with_map(
    model: ChannelModel, channel: Channel, ordering: str | None, has_bandpass: bool, findings: Findings
) -> ChannelModel:
    skies = [open_map(given, findings, "sky", ordering) for given in channel.splits or [channel.map]]
    if skies[0].nside != model.nside:
        raise InputError(f"{skies[0]} has nside {skies[0].nside}, but the run's map had {model.nside}")
    if abs(channel.frequency_ghz / model.frequency_ghz - 1) > 1e-3:
        findings.notice(
            f"it is at {channel.frequency_ghz:g} GHz, but goes through weights for {model.frequency_ghz:g}"
        )
    found = recognise_unit(skies[0].unit)
    is_stated = channel.unit or any(map(stated_unit, channel.splits or [channel.map]))
    if not is_stated and (found is None or found.allows(model.unit)):
        channel = channel.model_copy(update={"unit": str(model.unit)})
    unit = sky_unit(channel, dict(zip(("map", "second"), skies, strict=False)), findings)
    if unit.kind != model.unit.kind and has_bandpass and channel.bandpass is None:
        raise InputError(
            f"it is in {unit}, and only the run's bandpass can turn that into {model.unit}; give it"
        )
    band = Band.single(model.frequency_ghz) if unit.kind == model.unit.kind else band_of(channel, findings)
    second, factor = skies[1] if channel.splits else None, band.conversion(unit, model.unit)
    return replace(model, maps=replace(model.maps, map=skies[0], second=second, to_unit=factor))
