"""Opening the map that a key names, and seeing that it is what that key expects."""

from pathlib import Path
from typing import Any

import dask
import numpy as np

from daskmem.base.errors import Findings, InputError
from daskmem.io.fits_files import is_fits
from daskmem.io.maps.car_header import read_map_header
from daskmem.io.maps.column_roles import Role, masks_for
from daskmem.io.maps.frames import NAMES
from daskmem.io.maps.healpix_header import MAX_NSIDE, MapHeader
from daskmem.io.maps.sources import ArraySource, FileSource, Source, Stack, single_maps
from daskmem.io.tables.fits_tables import checksum_complaints
from daskmem.kernels.sphere.rings import nside_of
from daskmem.run.values import MapFile, Rows, stated_unit
from daskmem.sky.quantities import bare, unit_of
from daskmem.sky.units import recognise_unit
from daskmem.stages.ingest.sample import has_stripes

# What else a column may be named for. Programs call any column TEMPERATURE, so that name says nothing.
_ALSO: dict[Role, tuple[Role, ...]] = {
    "sky": (),
    "variance": ("inverse variance",),  # its unit decides
    "inverse variance": (),
    "hits": ("inverse variance",),
    "mask": ("hits", "inverse variance"),
}
_ROTATE = "set the run's `frame`, and channels that are in another are rotated to it"
_HOLDS = {"Q or U": "polarisation", "polarised": "something for polarisation", "index": "pixel numbers"}


def open_map(given: Any, findings: Findings, role: Role = "sky", ordering: str | None = None) -> Source:
    """`ordering` is that of arrays, and of files that state none."""
    if isinstance(given, Rows):
        return _open_rows(given, findings, role, ordering)
    if not isinstance(given, MapFile):
        return _open_array(given, role, ordering == "NESTED")
    keys = given.column, given.extension, given.ordering, given.frame
    header = read_map_header(given.file, *keys, role, ordering)
    for doubt in header.doubts:
        findings.notice(doubt)
    is_for_q_and_u = role == "mask" and masks_for([header.column.name], 2)
    if role and not is_for_q_and_u and header.role not in ("", "sky", role, *_ALSO[role]):
        _object_to_column(header, given, role, findings)
    return FileSource.of(header)


def header_of(given: MapFile, role: Role) -> MapHeader:
    """For a look at its columns, before its ordering is settled."""
    return read_map_header(
        given.file, given.column, given.extension, given.ordering, given.frame, role, "RING"
    )


def notice_ordering(source: Source, findings: Findings) -> None:
    """An array has no header to say how it is ordered. The scan judges a run's skies, and this the rest."""
    first = single_maps([source])[0]
    if isinstance(first, ArraySource) and isinstance(first.values, np.ndarray) and has_stripes(first):
        stated, other = ("NESTED", "RING") if first.nested else ("RING", "NESTED")
        findings.notice(
            f"the array is read as {stated}, but is far smoother as {other}; "
            f'if it is so, set ordering = "{other}"'
        )


def _open_rows(given: Rows, findings: Findings, role: Role, ordering: str | None) -> Stack:
    members = tuple(open_map(member, findings, "", ordering) for member in given.members)
    units = {
        recognise_unit(stated_unit(own) or m.unit) for own, m in zip(given.members, members, strict=True)
    }
    if len(units - {None}) > 1 or len({member.nside for member in members}) > 1:
        found = ", ".join(f"{member.unit or 'no unit'} at nside {member.nside}" for member in members)
        raise InputError(f"the maps for Q and U are in {found}; they must agree")
    if role == "sky" and isinstance(members[0], FileSource) and members[0] == members[1]:
        raise InputError(f"Q and U are the same column of {members[0]}; set `column` for each")
    return Stack(members, given.convention == "IAU" and (len(members) == 3 or role == "sky"))


def _object_to_column(header: MapHeader, given: MapFile, role: Role, findings: Findings) -> None:
    holds, needed = _HOLDS.get(header.role, header.role), "intensity" if role == "sky" else role
    message = (
        f"by its header, column {header.column.name} of {header.path} holds {holds}, not {needed}; "
        f"set `column` to the right one of {', '.join(column.name for column in header.columns)}"
    )
    if role == "sky" and not isinstance(given.column, str):
        hint = '; for Q and U alone, set stokes = "QU"' if header.role == "Q or U" else ""
        raise InputError(f"{message}, or to that name if you mean it{hint}")
    findings.notice(message)


def _open_array(given: Any, role: Role, nested: bool) -> ArraySource:
    values = bare(given)
    # I, Q and U, as PySM's; or the six entries of their covariance
    if role != "mask" and len(values.shape) == 2 and values.shape[0] in ((1, 3) if role == "sky" else (3, 6)):
        values = sliceable(values)[0]
    nside = nside_of(values.shape[0]) if len(values.shape) == 1 and not np.isnan(values.shape[0]) else None
    if nside is None or nside > MAX_NSIDE:
        raise InputError(f"an array of shape {given.shape} is not a HEALPix map, which has 12 nside^2 pixels")
    if nested and nside & (nside - 1):
        raise InputError(f"a NESTED array needs an nside that is a power of 2, not {nside}")
    return ArraySource(sliceable(values), nside, nested=nested, unit=unit_of(given))


def sliceable(values: Any) -> Any:
    """Slicing a Zarr array would read it here."""
    if isinstance(values, np.ndarray) or dask.is_dask_collection(values):
        return values
    from dask.array import from_array

    return from_array(values, chunks=(*[1] * (len(values.shape) - 1), 2**20), name=False)


def common_frame(given: str | None, sources: list[Source], findings: Findings, remedy: str = _ROTATE) -> str:
    """G, C or E, or empty if nothing tells. The `remedy` is for a clash."""
    frames: dict[str, object] = {given: "the run's `frame`"} if given else {}
    for source in single_maps(sources):
        frames.setdefault(source.frame, source)
    frames.pop("", None)
    cure = '{ file = ..., frame = "G" } says what a file is in'
    sides = [
        f"{where} is {NAMES.get(frame, f'in the unknown frame {frame!r}')}" for frame, where in frames.items()
    ]
    if len(frames) > 1:
        findings.problem(f"coordinate frames (COORDSYS) disagree: {', but '.join(sides)}; {remedy}. {cure}")
    elif frames.keys() - NAMES.keys():
        findings.notice(f"{sides[0]}, and all maps and masks are taken to be in it; {cure}")
    return next((frame for frame in frames if frame in NAMES), "")


def notice_checksums(path: Path, findings: Findings) -> None:
    """Of a table. A map's are left to the scan, which has tasks."""
    for complaint in checksum_complaints(path) if is_fits(path) else ():
        findings.notice(complaint)
