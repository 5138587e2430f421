"""Picking I, or Q and U, or their covariance, out of the files and arrays that a key names."""

import re
from contextlib import suppress
from typing import Any

from daskmem.base.errors import Findings, InputError
from daskmem.io.maps.column_roles import Role, roles_of, stokes_of
from daskmem.run.resolve.maps import header_of, sliceable
from daskmem.run.values import MapFile, Rows

_ARRAY_ROWS = {2: (0, 1), 3: (1, 2), 6: (3, 4, 5)}  # by their number: Q U; I Q U; II IQ IU QQ QU UU
_ENTRIES = {2: ("QQ", "UU"), 3: ("QQ", "QU", "UU")}
_NOT_A_VARIANCE = re.compile(r"(?i)INV|IVAR|WEIGHT|OBS|HIT")


def intensity_of(given: Any) -> Any:
    if (len(given) == 2) if isinstance(given, tuple) else getattr(given, "shape", ())[:-1] == (2,):
        raise InputError('two maps are Q and U, with no I; put that before them, or set stokes = "QU"')
    return given[0] if isinstance(given, tuple) else given


def q_and_u(given: Any, convention: str | None, alone: bool, findings: Findings) -> Rows | None:
    """None if it holds intensity only. `alone` says that the run has no use for that."""
    if isinstance(given, tuple):
        return _rows([_member(*pair, "sky") for pair in zip(given[-2:], "QU", strict=True)], convention)
    if not isinstance(given, MapFile):
        return _of_array(given, (2, 3), convention)
    header = header_of(given, "sky")
    names = [column.name for column in header.columns]
    labels, start = stokes_of(names), header.columns.index(header.column)
    # Those after the chosen column come first: a file may hold several skies.
    order = [*range(start, len(names)), *range(start)]
    found = [next((i for i in order if labels[i] == letter), None) for letter in "QU"]
    if found.count(None) == 1:
        raise InputError(f'{given.file} has only one of Q and U; list a file for each: ["q.fits", "u.fits"]')
    if None in found:
        unnamed = not any(roles_of(names)[1:]) and given.column is None
        if not (unnamed and (len(names) == 3 or (len(names) == 2 and alone and not header.role))):
            return None
        found = [len(names) - 2, len(names) - 1]
        findings.notice(
            f"{given.file} names no Q and U, so its columns {' and '.join(names[-2:])} are taken as those"
        )
    return _rows([given.replace(column=index) for index in found], convention)


def covariance_of(given: Any, role: Role, convention: str, is_own: bool, findings: Findings) -> Rows | None:
    """None if it is one map. A list or an array of three is for I, Q and U, unless it `is_own` key's."""
    if isinstance(given, tuple):
        members = given if is_own else given[-2:]
        return _rows(
            [_member(*p, role) for p in zip(members, _ENTRIES[len(members)], strict=True)], convention
        )
    if not isinstance(given, MapFile):
        if len(given.shape) > 2:
            raise InputError(
                f"an array of shape {given.shape} should have a row for each entry, as (QQ, QU, UU) has"
            )
        if is_own and len(given.shape) == 2 and given.shape[0] == 3:
            return Rows(tuple(sliceable(given)[row] for row in range(3)), convention)
        return _of_array(given, (2, 3, 6), convention)
    given = given if is_own and given.column is not None else with_matrix(given, role)
    header = header_of(given, role)
    names = [column.name for column in header.columns]
    labels = stokes_of(names)
    is_unnamed = given.column is None and not any(labels + roles_of(names)[1:])
    if is_unnamed and (len(names) == 6 or (len(names) == 3 and not is_own)):  # as the rows of an array are
        labels = ["", "", "", "QQ", "QU", "UU"] if len(names) == 6 else ["", "QQ", "UU"]
        taken = ", ".join(f"{name} as {label}" for name, label in zip(names, labels, strict=True) if label)
        findings.notice(f"{given.file} names no QQ and UU, so its columns are taken in order: {taken}")
    if header.role in ("", "sky", "Q or U") and "QQ" not in labels:  # laid out as a sky would be
        if is_own and len(names) == 3 and given.column is None:
            raise InputError(
                f"the columns of {given.file} may be II, QQ and UU, or QQ, QU and UU; name them so, or list "
                "each with its `column`"
            )
        labels = [2 * label for label in labels]
    if labels.count("QQ") > 1 or "sky" in roles_of(names) or role != "inverse variance":
        # A file may hold both hits and variances. But one of inverses alone may still call them COV.
        labels = [label * _suits(name, role) for name, label in zip(names, labels, strict=True)]
    if is_own and given.column is not None:
        return None
    if not {"QQ", "UU"} <= set(labels):
        if is_own and (len(names) > 1 or is_for_intensity(given)):
            findings.notice(
                f"{given.file} names no QQ and UU, so its column {header.column.name} is taken for each of Q "
                "and U; set `column` to be sure, or list the entries"
            )
        return None
    entries = _ENTRIES[3 if "QU" in labels else 2]
    return _rows([given.replace(column=labels.index(entry)) for entry in entries], convention)


def _suits(name: str, role: Role) -> bool:
    is_weight, is_variance = bool(_NOT_A_VARIANCE.search(name)), bool(re.search("(?i)COV|VAR", name))
    return not is_weight if role == "variance" else is_weight or not is_variance


def with_matrix(given: MapFile, role: Role) -> MapFile:
    """WMAP's files have the weights of Q and U in a second table."""
    if role == "hits" and given.extension is None and not _has_matrix(given, role):
        with suppress(InputError):
            if _has_matrix(second := given.replace(extension=2, column=None), role):
                return second
    return given


def _has_matrix(given: MapFile, role: Role) -> bool:
    return {"QQ", "UU"} <= set(stokes_of([column.name for column in header_of(given, role).columns]))


def is_for_intensity(given: Any) -> bool:
    """Whether its column's name says so, as II_COV does."""
    return isinstance(given, MapFile) and bool(
        re.search("(?i)II|TT", header_of(given, "variance").column.name[:2])
    )


def _of_array(given: Any, counts: tuple[int, ...], convention: str | None) -> Rows | None:
    if len(given.shape) != 2 or given.shape[0] not in counts:
        return None
    return _rows([sliceable(given)[row] for row in _ARRAY_ROWS[given.shape[0]]], convention)


def _member(given: Any, wanted: str, role: Role) -> Any:
    """One entry of a list, with its column."""
    if not isinstance(given, MapFile):
        return given
    header = header_of(given, role)
    labels = stokes_of([column.name for column in header.columns])
    labels = labels if role == "sky" else [(2 * label)[:2] for label in labels]
    if given.column is None and wanted in labels:
        return given.replace(column=labels.index(wanted))
    label, is_several = labels[header.columns.index(header.column)], len(labels) > 1
    is_other = role == "sky" and (
        header.role not in ("", "sky", "Q or U") or (is_several and header.role == "sky")
    )
    if label not in ("", wanted) or is_other:
        raise InputError(
            f"column {header.column.name} of {given.file} stands where {wanted} should; check the list's "
            "order, and `column`"
        )
    return given


def _rows(members: list[Any], convention: str | None) -> Rows:
    """The files say what U's sign means, and `convention` stands in if they do not."""
    files = [member for member in members if isinstance(member, MapFile)]
    stated = {header_of(file, "sky").convention for file in files} - {""}
    if (len(stated) > 1 or stated - {"COSMO", "IAU"}) and not convention:
        raise InputError(
            f"{files[-1].file} has POLCCONV = {' and '.join(sorted(stated))}; "
            'set convention = "COSMO" or "IAU"'
        )
    usual = convention or ("" if isinstance(members[1], MapFile) else "COSMO")
    return Rows(tuple(members), stated.pop() if stated in ({"COSMO"}, {"IAU"}) else usual)
