"""The units of a channel's maps."""

from dataclasses import replace

from daskmem.errors import Findings, InputError
from daskmem.io.sources import FileSource, Source
from daskmem.kernels.rings import pixel_area
from daskmem.run.model import Channel
from daskmem.run.values import MapFile
from daskmem.sky.bands import Band
from daskmem.sky.units import EXAMPLES, Unit, parse_depth, parse_sigma0, parse_unit, recognise_unit
from daskmem.stages.job import NoiseForm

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


def map_unit(channel: Channel, source: Source, findings: Findings) -> Unit:
    inner = channel.map.unit if isinstance(channel.map, MapFile) else None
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


def noise_of(
    channel: Channel, unit: Unit, band: Band, nside: int, source: Source | None, findings: Findings
) -> tuple[NoiseForm, float]:
    """The form of the channel's noise map, and its scale as ChannelMaps defines it."""
    if source and source.nside != nside:
        raise InputError(f"{source} has nside {source.nside}, but its sky map has {nside}; they must agree")
    if channel.hits is not None and source and (found := recognise_unit(source.unit)) and found.power != -2:
        raise InputError(f"hits: {source} is in {found}, so it holds no hits; check `column`")
    if channel.sigma0 is not None:
        sigma0, sigma0_unit = parse_sigma0(channel.sigma0)
        return "inverse variance", (sigma0 * band.conversion(sigma0_unit, unit)) ** 2
    if channel.depth is not None:
        depth, depth_unit = parse_depth(channel.depth)
        return "hits" if source else "uniform", (depth * band.conversion(depth_unit, unit)) ** 2 / pixel_area(
            nside
        )
    assert source is not None
    given, power = (channel.variance, 2) if channel.variance is not None else (channel.inverse_variance, -2)
    key = "variance" if power == 2 else "inverse_variance"
    own = settle_unit(given.unit if isinstance(given, MapFile) else None, source.unit, source, findings)
    if own is None:
        own = replace(unit, power=power)
        if isinstance(source, FileSource):
            findings.notice(
                f"{key}: {source} states no unit, so it is taken as {own}; set its `unit` to be sure"
            )
    if own.power == 1 or (own.power, power) == (2, -2):
        raise InputError(
            f"{key}: {source} is in {own}, where {replace(own, power=power)} is needed; check `column`"
        )
    if own.kind == "temperature":
        if unit.kind == "flux":
            raise InputError(
                f"{key}: the unit {own} of {source} is ambiguous; set its `unit` to K_CMB or K_RJ squared"
            )
        findings.notice(f"{key}: {source} is in {own}, taken as {replace(own, kind=unit.kind)} like its map")
        own = replace(own, kind=unit.kind)
    if own.power != power:
        findings.notice(f"{key}: {source} is in {own}, so it is read as an inverse variance")
    return "variance" if own.power == 2 else "inverse variance", band.conversion(own, unit) ** 2
