"""Putting a channel's maps on a HEALPix grid in the run's frame, if they are CAR or are in another."""

from dataclasses import replace

from daskmem.base.errors import Findings, InputError
from daskmem.io.maps.car_header import nside_for
from daskmem.io.maps.frames import NAMES
from daskmem.io.maps.sources import FileSource, Rotated, Source, Stack, grid_of, single_maps
from daskmem.run.resolve.maps import common_frame

_FINE_ENOUGH = 2.5  # lmax over nside, up to which a CAR map takes the grid of the run's HEALPix ones


def with_header(source: Source, **changes: int) -> Source:
    """With these changes to the header of each CAR file in it."""
    if isinstance(source, Stack):
        return replace(source, members=tuple(with_header(own, **changes) for own in source.members))
    if isinstance(source, Rotated):
        return replace(source, source=with_header(source.source, **changes))
    is_car = isinstance(source, FileSource) and source.header.grid
    return replace(source, header=replace(source.header, **changes)) if is_car else source  # type: ignore


def with_nsides(channels: list[dict[str, Source]], lmax: int) -> list[dict[str, Source]]:
    """Each channel's sources by key, with an nside for those that are CAR."""
    finest = max(
        (own["map"].nside for own in channels if "map" in own and not grid_of(own["map"])), default=0
    )

    def nside_of(sources: dict[str, Source]) -> int:
        if healpix := [own.nside for own in sources.values() if not grid_of(own)]:
            return healpix[0]
        grid = grid_of(next(iter(sources.values())))
        assert grid
        reach = min(lmax, grid.top)
        return (
            finest
            if reach <= _FINE_ENOUGH * finest <= _FINE_ENOUGH * nside_for(grid.top)
            else nside_for(reach)
        )

    return [
        {key: with_header(own, nside=nside_of(sources)) for key, own in sources.items()}
        for sources in channels
    ]


def in_run_frame(sources: dict[str, Source], frame: str, findings: Findings) -> tuple[dict[str, Source], str]:
    """One channel's, rotated to any `frame`; and the frame that they were in.

    Those that state none are taken to be in that of the rest.
    """
    skies = [own for key, own in sources.items() if key.startswith("map")]
    if len({grid_of(own) for own in single_maps(skies)}) > 1:
        raise InputError("its splits, or its Q and U, are on different grids; they must agree")
    stated = {own.frame for own in single_maps(sources.values())} - {""} if frame else set()
    if len(stated) > 1 or stated - NAMES.keys():
        common_frame(
            None if len(stated) > 1 else frame,
            list(sources.values()),
            findings,
            "a channel's maps need one known frame",
        )
    elif stated - {frame}:
        (own_frame,) = stated
        return {
            key: Rotated(own, own_frame, frame, key.startswith("map")) for key, own in sources.items()
        }, own_frame
    return sources, frame
