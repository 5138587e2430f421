"""The units of a channel's maps."""

from collections.abc import Sequence
from dataclasses import replace

from daskmem.base.errors import Findings, InputError
from daskmem.io.maps.sources import Source
from daskmem.run.channel_keys import Channel
from daskmem.run.values import stated_unit
from daskmem.sky.units import EXAMPLES, Unit, parse_unit, recognise_unit

_NO_UNIT = {"", "unknown", "none", "n/a", "na", "-"}


def settle_unit(stated: str | None, in_file: str, where: object, findings: Findings) -> Unit | None:
    """The unit on which the run and a file's header agree; None if neither gives one."""
    found = recognise_unit(in_file)
    unreadable = found is None and in_file.strip().lower() not in _NO_UNIT
    if stated is not None:
        unit = parse_unit(stated)
        if found and not found.allows(unit):
            raise InputError(f"{where} says {in_file!r}, but the run says unit = {stated!r}; correct one")
        if unreadable:
            findings.notice(f"{where} has the unknown unit {in_file!r}; using {unit}, as the run says")
        return unit
    if unreadable:
        raise InputError(f"{where} has the unknown unit {in_file!r}; set `unit` to one of {EXAMPLES}")
    return found


def sky_unit(channel: Channel, skies: Sequence[Source], findings: Findings) -> Unit:
    """Of its map, or of all its splits."""
    units = [
        _unit_of(channel, *pair, findings)
        for pair in zip(channel.splits or [channel.map], skies, strict=False)
    ]
    if len(set(units)) > 1 or len({sky.nside for sky in skies}) > 1:
        sides = " and ".join(f"{unit} at nside {sky.nside}" for unit, sky in zip(units, skies, strict=True))
        raise InputError(f"the splits are in {sides}; they must agree")
    return units[0]


def _unit_of(channel: Channel, given: object, source: Source, findings: Findings) -> Unit:
    inner = stated_unit(given)
    if inner and channel.unit and parse_unit(inner) != parse_unit(channel.unit):
        raise InputError(f"unit is given twice, as {inner!r} and {channel.unit!r}; keep one")
    unit = settle_unit(channel.unit or inner, source.unit, source, findings)
    if unit is None:
        raise InputError(f"{source} does not state its unit; set `unit` to one of {EXAMPLES}")
    if unit.power != 1:
        raise InputError(f"{source} is in {unit}, which is a variance and not a sky map; check `column`")
    if unit.kind == "temperature":
        raise InputError(
            f"{source} says {source.unit!r}, which is ambiguous; "
            f'set unit = "{replace(unit, kind="cmb")}" or "{replace(unit, kind="rj")}"'
        )
    return unit
