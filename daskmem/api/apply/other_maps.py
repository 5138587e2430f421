"""Matching other maps to a finished run's channels."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from daskmem.api.apply.finished import setup_of
from daskmem.base.errors import Findings, InputError
from daskmem.io.maps.sources import frame_of
from daskmem.result.parts import Part
from daskmem.result.result import Result
from daskmem.run.channel_keys import Channel
from daskmem.run.model import Run
from daskmem.run.polarisation_keys import ChannelPolarisation
from daskmem.run.reading import anchored, read_tables
from daskmem.run.resolve.channels import band_of
from daskmem.run.resolve.grids import in_run_frame, with_header
from daskmem.run.resolve.map_units import sky_unit
from daskmem.run.resolve.maps import common_frame, notice_ordering, open_map
from daskmem.run.resolve.spins import intensity_channel, notice_missing_conventions, polarised_channel
from daskmem.run.values import stated_unit
from daskmem.sky.bands import Band
from daskmem.sky.units import parse_unit, recognise_unit
from daskmem.stages.job import Setup, SkyMaps

Maps = Run | str | os.PathLike[str] | Mapping[str, Any]


def setups_for(result: Result, given: Maps, findings: Findings) -> list[Setup]:
    """Of a run, only its channels' maps and their units count. A mapping has a map by each channel's name."""
    first, settings = result._parts[0], result._run["settings"]
    keys, frame = {own["name"]: own for own in settings["channels"]}, first.described["frame"]
    run = (
        None if isinstance(given, Mapping) else given if isinstance(given, Run) else _read(Path(given), first)
    )
    if run:
        listed: dict[str, Any] = {c.name: c for c in anchored(run, Path.cwd()).channels}
    else:
        listed = {str(name): own for name, own in dict(given).items()}  # type: ignore[arg-type]
    if not {*(names := first.names("channels"))} <= listed.keys() <= keys.keys():
        raise InputError(
            f"the run's channels are {', '.join(names)}, but these are {', '.join(map(str, listed))}"
        )
    if run and run.frame and frame not in ("", run.frame):
        findings.problem(f"frame = {run.frame!r}, but the finished run is in {frame!r}")
    setups = []
    for part in result._spins:
        found, picked = [], []
        for entry in part.described["channels"]:
            with findings.about(f"channel {entry['name']!r}"):
                channel, own = listed[entry["name"]], keys[entry["name"]]
                if not run:
                    channel = Channel(**_completed({"name": entry["name"], "map": channel}, part))
                channel, convention = _with_convention(anchored(channel, Path.cwd()), run, own, settings)
                ordering = (
                    channel.ordering
                    or (run and run.ordering)
                    or own.get("ordering", settings.get("ordering"))
                )
                picked.append(_for_spin(channel, part.spin, convention, len(result._spins) == 1, findings))
                maps = _opened(entry, picked[-1], ordering, "bandpass" in own, findings)
                found.append(_in_frame(maps, settings.get("frame", ""), findings))
        notice_missing_conventions(picked if part.spin else [], findings)
        skies = [sky for own in found for sky in own.skies if not frame_of(sky)]
        common_frame(part.described["frame"] or None, skies, findings, "rotate the maps to the run's frame")
        setups.append(setup_of(part, found))
    return setups


def _in_frame(maps: SkyMaps, frame: str, findings: Findings) -> SkyMaps:
    """They are rotated if the finished run's `frame` key would have had its own maps rotated."""
    skies = in_run_frame({f"map{number}": sky for number, sky in enumerate(maps.skies)}, frame, findings)[0]
    return replace(maps, skies=tuple(skies.values()))


def _for_spin(
    channel: Channel, spin: int, convention: str | None, alone: bool, findings: Findings
) -> Channel:
    if not spin:
        return intensity_channel(channel)
    if (polarised := polarised_channel(channel, convention, alone, findings)) is None:
        raise InputError("the run has its Q and U, but this map holds none")
    return polarised


def _read(path: Path, part: Part) -> Run:
    tables: dict[str, Any] = {"lmax": part.run["lmax"]} | read_tables(path)
    if isinstance(listed := tables.get("channel"), list):
        tables["channel"] = [_completed(keys, part) if isinstance(keys, dict) else keys for keys in listed]
    return anchored(Run(**tables), path.absolute().parent)


def _completed(keys: dict[str, Any], part: Part) -> dict[str, Any]:
    """With what a channel must have, but `apply` does not use."""
    ghz = next(
        (c["frequency_ghz"] for c in part.described["channels"] if c["name"] == str(keys.get("name"))), 1
    )
    defaults: dict[str, Any] = {"frequency_ghz": ghz}
    if "beam" not in keys:
        defaults["fwhm_arcmin"] = 0
    if not keys.keys() & {"variance", "inverse_variance", "sigma0", "noise_spectrum"}:
        defaults["depth"] = "1 uK_CMB deg"
    return defaults | keys


def _with_convention(
    channel: Channel, run: Run | None, keys: dict[str, Any], settings: dict[str, Any]
) -> tuple[Channel, str | None]:
    """What these maps do not state is as in the finished run, whose channel had these `keys`."""
    if run and run.convention:
        return channel, run.convention
    table, ours = keys.get("polarisation"), channel.polarisation
    if isinstance(table, dict) and "convention" in table and not getattr(ours, "convention", None):
        channel = channel.model_copy(
            update={"polarisation": ChannelPolarisation(convention=table["convention"])}
        )
    return channel, settings.get("convention")


def _opened(
    entry: dict[str, Any], channel: Channel, ordering: str | None, has_bandpass: bool, findings: Findings
) -> SkyMaps:
    """The `entry` describes the finished run's channel."""
    nside, ghz, wanted = entry["nside"], entry["frequency_ghz"], parse_unit(entry["unit"])
    skies = [
        with_header(open_map(given, findings, "sky", ordering), nside=nside)
        for given in channel.splits or [channel.map]
    ]
    if skies[0].nside != nside:
        raise InputError(f"{skies[0]} has nside {skies[0].nside}, but the run's map had {nside}")
    notice_ordering(skies[0], findings)
    if abs(channel.frequency_ghz / ghz - 1) > 1e-3:
        findings.notice(f"it is at {channel.frequency_ghz:g} GHz, but goes through weights for {ghz:g}")
    found = recognise_unit(skies[0].unit)
    is_stated = channel.unit or any(map(stated_unit, channel.splits or [channel.map]))
    if not is_stated and (found is None or found.allows(wanted)):
        channel = channel.model_copy(update={"unit": str(wanted)})
    unit = sky_unit(channel, skies, findings)
    if unit.kind != wanted.kind and has_bandpass and channel.bandpass is None:
        raise InputError(f"it is in {unit}, and only the run's bandpass can turn that into {wanted}; give it")
    band = Band.single(ghz) if unit.kind == wanted.kind else band_of(channel, findings)
    return SkyMaps(entry["name"], tuple(skies), to_unit=band.conversion(unit, wanted))
