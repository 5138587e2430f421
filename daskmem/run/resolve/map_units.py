"""A channel's maps and their units."""

from dataclasses import replace
from typing import Any

import dask
import numpy as np

from daskmem.errors import Findings, InputError
from daskmem.io.healpix_header import MAX_NSIDE, read_header
from daskmem.io.sources import ArraySource, FileSource, Source
from daskmem.kernels.rings import nside_of, pixel_area
from daskmem.run.model import Channel, MapFile
from daskmem.sky.bands import Band
from daskmem.sky.units import EXAMPLES, Unit, parse_depth, parse_unit, recognise_unit
from daskmem.stages.job import NoiseForm

_NO_UNIT = {"", "unknown", "none", "n/a", "na", "-"}


def open_map(given: Any) -> Source:
    if isinstance(given, MapFile):
        return FileSource.of(read_header(given.file, given.column, given.extension, given.ordering))
    nside = nside_of(given.shape[0]) if len(given.shape) == 1 and not np.isnan(given.shape[0]) else None
    if nside is None or nside > MAX_NSIDE:
        raise InputError(f"an array of shape {given.shape} is not a HEALPix map, which has 12 nside^2 pixels")
    if not isinstance(given, np.ndarray) and not dask.is_dask_collection(given):
        from dask.array import from_array

        given = from_array(given, chunks=2**20, name=False)  # slicing a Zarr array would read it here
    return ArraySource(given, nside)


def settle_unit(stated: str | None, in_file: str, where: object, findings: Findings) -> Unit | None:
    """The unit on which the run and a file's header agree; None if neither gives one."""
    found = recognise_unit(in_file)
    unreadable = found is None and in_file.strip().lower() not in _NO_UNIT
    if stated is not None:
        unit = parse_unit(stated)
        if found and not found.allows(unit):
            raise InputError(
                f"the header of {where} says {in_file!r}, but the run says unit = {stated!r}; correct one"
            )
        if unreadable:
            findings.notice(
                f"the header of {where} has the unknown unit {in_file!r}; using {unit}, as the run says"
            )
        return unit
    if unreadable:
        raise InputError(
            f"the header of {where} has the unknown unit {in_file!r}; set `unit` to one of {EXAMPLES}"
        )
    return found


def header_unit(source: Source) -> str:
    return source.header.unit if isinstance(source, FileSource) else ""


def map_unit(channel: Channel, source: Source, findings: Findings) -> Unit:
    inner = channel.map.unit if isinstance(channel.map, MapFile) else None
    if inner and channel.unit and parse_unit(inner) != parse_unit(channel.unit):
        raise InputError(f"unit is given twice, as {inner!r} and {channel.unit!r}; keep one")
    unit = settle_unit(channel.unit or inner, header_unit(source), source, findings)
    if unit is None:
        raise InputError(f"{source} does not state its unit; set `unit` to one of {EXAMPLES}")
    if unit.power != 1:
        raise InputError(f"{source} is in {unit}, which is a variance and not a sky map; check `column`")
    if unit.kind == "temperature":
        raise InputError(
            f"the header of {source} says {header_unit(source)!r}, which is ambiguous; "
            f'set unit = "{replace(unit, kind="cmb")}" or "{replace(unit, kind="rj")}"'
        )
    return unit


def noise_of(
    channel: Channel, unit: Unit, band: Band, nside: int, source: Source | None, findings: Findings
) -> tuple[NoiseForm, float]:
    """The form of the channel's noise map, and its scale as ChannelMaps defines it."""
    if source and source.nside != nside:
        raise InputError(f"{source} has nside {source.nside}, but its sky map has {nside}; they must agree")
    if channel.depth is not None:
        if source and (found := recognise_unit(header_unit(source))) and found.power != -2:
            raise InputError(f"hits: {source} is in {found}, so it holds no hits; check `column`")
        depth, depth_unit = parse_depth(channel.depth)
        return "hits" if source else "uniform", (depth * band.conversion(depth_unit, unit)) ** 2 / pixel_area(
            nside
        )
    assert source is not None
    given, power = (channel.variance, 2) if channel.variance is not None else (channel.inverse_variance, -2)
    key = "variance" if power == 2 else "inverse_variance"
    own = settle_unit(
        given.unit if isinstance(given, MapFile) else None, header_unit(source), source, findings
    )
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
