"""Masks in the maps' frame: as they are, rotated, or drawn from a catalogue."""

import re
from typing import Any

import numpy as np

from daskmem.base.errors import Findings, InputError
from daskmem.io.maps.column_roles import masks_for, roles_of, stokes_of
from daskmem.io.maps.frames import NAMES, rotation
from daskmem.io.maps.sources import DrawnMask, FileSource, Rotated, Source, grid_of, rows_of
from daskmem.io.tables.catalogues import Catalogue, read_catalogue
from daskmem.kernels.sphere.modes import spans
from daskmem.kernels.sphere.rings import directions
from daskmem.run.resolve.grids import with_header
from daskmem.run.resolve.maps import header_of, notice_checksums, notice_ordering, open_map
from daskmem.run.values import MapFile, SourceHoles

Mask = Source | SourceHoles

_CHUNK, _STRETCH, _STRETCHES = 2**19, 512, 13  # pixels that are rotated at a time; and that are looked at
_JANSKY_IN = {"jy": 1.0, "mjy": 1e-3, "ujy": 1e-6, "kjy": 1e3}


def open_masks(given: Any, ordering: str | None, findings: Findings, spin: int = 0) -> list[Mask]:
    masks: list[Mask] = []
    for item in given if isinstance(given, tuple) else [] if given is None else [given]:
        with findings.about("mask"):
            if isinstance(item, SourceHoles):
                masks.append(item)
            else:
                masks += [_open_mask(own, ordering, findings) for own in _for_spin(item, spin, findings)]
    return masks


def _for_spin(given: Any, spin: int, findings: Findings) -> list[Any]:
    """With its column, if a file has masks for intensity and for polarisation. Q and U may have one each."""
    if not isinstance(given, MapFile) or given.column is not None:
        return [given]
    header = header_of(given, "mask")
    names, taken = [column.name for column in header.columns], header.columns.index(header.column)
    own, other = masks_for(names, spin), masks_for(names, 2 - spin)
    if own and (other or spin):
        labels = stokes_of(names)
        own = [i for i in own if labels[i] in ("Q", "U")] or own[:1]
        return [given.replace(column=i) for i in own]
    several = sum(role in ("", "mask") for role in roles_of(names)) > 1
    if (spin and several) or (taken in other and (not spin or header.role == "mask")):
        findings.notice(
            f"{given.file} names no mask for {'polarisation' if spin else 'intensity'}, so its column "
            f"{names[taken]} is taken; set `column` to be sure"
        )
        return [given.replace(column=taken)]
    return [given]


def in_frame(
    masks: list[Mask], frame: str, nside: int, findings: Findings, as_weights: bool = False
) -> tuple[Source, ...]:
    """For maps of that `nside`. A CAR mask keeps its values only `as_weights`."""
    placed: list[Source] = []
    for mask in masks:
        with findings.about("mask"):
            if isinstance(mask, SourceHoles):
                placed.append(_holes(mask, frame, nside, findings))
            else:
                placed.append(_placed(mask, frame, nside, findings, as_weights))
    return tuple(placed)


def turned(masks: tuple[Source, ...], own_frame: str, frame: str, nside: int) -> tuple[Source, ...]:
    """These masks of `own_frame`, in another."""
    return tuple(_rotated(mask, own_frame, frame, max(nside, mask.nside)) for mask in masks)


def _placed(mask: Source, frame: str, nside: int, findings: Findings, as_weights: bool) -> Source:
    own_frame, is_car = mask.frame if frame else "", bool(grid_of(mask))
    if is_elsewhere := own_frame not in ("", frame):
        if own_frame not in NAMES:
            raise InputError(
                f"{mask} is in the unknown frame {own_frame!r}, and the maps are {NAMES[frame]}; "
                'say what it is in: { file = ..., frame = "C" }'
            )
        findings.notice(f"{mask} is {NAMES[own_frame]}, and was rotated to the maps' {NAMES[frame]} frame")
    if (is_elsewhere or is_car) and isinstance(mask, FileSource) and (complaint := mask.checksum_complaint()):
        findings.notice(complaint)
    if is_car and as_weights:
        mask = with_header(mask, nside=nside)
        return Rotated(mask, own_frame, frame) if is_elsewhere else mask
    mask = _drawn_from_car(mask, nside) if is_car else mask
    return _rotated(mask, own_frame, frame, max(nside, mask.nside)) if is_elsewhere else mask


def _drawn_from_car(mask: Source, nside: int) -> DrawnMask:
    """A pixel is cut if its centre is, or if it holds the centre of a cut one at a hole's edge."""
    import healpy

    grid, sampled, drawn = grid_of(mask), with_header(mask, nside=nside), DrawnMask.blank(nside, str(mask))
    assert grid
    for pixels in spans(12 * nside**2, _CHUNK):
        drawn.bits[pixels[0] // 8 : -(-pixels[1] // 8)] = np.packbits(~(sampled.read(pixels) > 0))
    for rows in spans(grid.rows, max(_CHUNK // grid.columns, 1)):
        is_kept = rows_of(mask, rows) > 0
        row, column = np.nonzero(~is_kept & (np.roll(is_kept, 1, axis=1) | np.roll(is_kept, -1, axis=1)))
        drawn.cut(healpy.ang2pix(nside, grid.colatitudes(rows)[row], grid.longitudes()[column]))
    return drawn


def _open_mask(given: Any, ordering: str | None, findings: Findings) -> Source:
    source, cure = open_map(given, findings, "mask", ordering), "1 is kept, and 0 is cut"
    notice_ordering(source, findings)
    if isinstance(source, FileSource) and isinstance(given, MapFile):
        names = [column.name for column in source.header.columns]
        cure = f"this is column {source.header.column.name}; set `column` to one of {', '.join(names)}"
        if given.column is None and roles_of(names).count("mask") > 1:
            findings.notice(f"{source} holds several masks: {cure}")
    count = 12 * source.nside**2
    starts = np.linspace(0, max(count - _STRETCH, 0), _STRETCHES).astype(int).tolist()
    stretches = [(0, count)] if source.nside <= 64 else [(start, start + _STRETCH) for start in starts]
    values = np.concatenate([source.read(pixels) for pixels in stretches])
    if len(levels := np.unique(values[~np.isnan(values)])) < 10:
        return source
    is_smoothed_mask = levels[0] > -0.3 and 0.9 < levels[-1] < 1.3  # which rings a little
    message = (
        f"{source} looks like a sky and not a mask, with values from {levels[0]:.3g} to {levels[-1]:.3g}"
    )
    if np.mean(levels < 0) > 0.02 and not is_smoothed_mask:
        raise InputError(f"{message}; {cure}")
    if levels[0] > 0 and not is_smoothed_mask:
        findings.notice(f"{message}; {cure}")
    return source


def _rotated(mask: Source, own_frame: str, frame: str, nside: int) -> DrawnMask:
    """A pixel is cut if its centre is, or if it holds the centre of a cut one: so no small hole is lost."""
    import healpy

    turn, origin = rotation(own_frame, frame), f"{mask}, rotated"
    before, after = DrawnMask.blank(mask.nside, origin), DrawnMask.blank(nside, origin)
    for pixels in spans(12 * mask.nside**2, _CHUNK):
        before.cut(cut := pixels[0] + np.flatnonzero(~(mask.read(pixels) > 0)))
        after.cut(healpy.vec2pix(nside, *turn @ directions(mask.nside, cut).T))
    for pixels in spans(12 * nside**2, _CHUNK):
        sources = healpy.vec2pix(mask.nside, *turn.T @ directions(nside, pixels).T)
        after.cut(pixels[0] + np.flatnonzero(before.is_cut(sources)))
    return after


def _holes(given: SourceHoles, frame: str, nside: int, findings: Findings) -> DrawnMask:
    """Cut are the pixels whose centres are within the radius of a source, and the one that it is in."""
    import healpy

    path, columns = given.catalogue, (given.longitude, given.latitude, given.flux)
    found = read_catalogue(path, given.extension, *columns, with_flux=given.min_flux is not None)
    notice_checksums(path, findings)
    centres = healpy.ang2vec(found.longitude, found.latitude, lonlat=True).reshape(-1, 3)
    centres = centres[_bright_enough(found, given, findings)] @ _turn(found, given, frame, findings).T
    if not len(centres):
        findings.notice(f"{path} has no source as bright as min_flux, so it cuts nothing")
    mask = DrawnMask.blank(nside, f"the sources in {path}")
    mask.cut(healpy.vec2pix(nside, *centres.T))
    for centre in centres:
        mask.cut(healpy.query_disc(nside, centre, np.radians(given.radius_arcmin / 60)))
    return mask


def _turn(found: Catalogue, given: SourceHoles, frame: str, findings: Findings) -> np.ndarray:
    path, own = given.catalogue, given.frame or found.frame
    if found.frame not in ("", own):
        raise InputError(f"the columns of {path} are {NAMES[found.frame]}, but its frame is given as {own!r}")
    if own and frame:
        return rotation(own, frame)
    if own and own != "G":
        raise InputError(f"{path} is {NAMES[own]}, but the maps state no frame; set the run's `frame`")
    cause = (
        "the maps state no frame; set the run's `frame`"
        if own
        else "it states no frame; set `frame` in the catalogue's table"
    )
    findings.notice(f"{path} is taken to be in the maps' frame, as {cause} to be sure")
    return np.eye(3)


def _bright_enough(found: Catalogue, given: SourceHoles, findings: Findings) -> np.ndarray:
    if found.flux is None:
        return np.ones(len(found.longitude), bool)
    if not (
        limit := re.fullmatch(r"\s*(\d+\.?\d*(?:[eE][+-]?\d+)?|\.\d+)\s*(|[muk]?Jy)\s*", str(given.min_flux))
    ):
        raise InputError(
            f'min_flux should be a number in the column\'s unit, or as "1 Jy", not {given.min_flux!r}'
        )
    least = float(limit[1])
    if limit[2]:
        if (own := _JANSKY_IN.get(found.flux_unit.casefold().replace("\u03bc", "u"))) is None:
            raise InputError(
                f"{given.catalogue} does not say that its fluxes are in Jy or mJy; "
                "give min_flux as a plain number in their unit"
            )
        least *= _JANSKY_IN[limit[2].casefold()] / own
    if unknown := np.count_nonzero(np.isnan(found.flux)):
        findings.notice(f"{given.catalogue} has {unknown} sources with no flux, which are cut too")
    return ~(found.flux < least)
