"""Joining files that hold one Stokes parameter each."""

import re
from dataclasses import replace

from daskmem.run.drafting.files import Found

_WORD = re.compile(r"(?:STOKES|POL|MAP)?(?:([ITQU])\1?)(?:STOKES|POL|MAP)?")


def paired(files: list[Found], stokes: str) -> list[Found]:
    """Each set of I, Q and U becomes one entry, with the members that the run needs.

    A Q or a U that is left over holds nothing that a run can use.
    """
    joined: dict[int, Found] = {}
    for u in (file for file in files if _letter(file) == "U"):
        place = _place(u)
        twins = {
            letter: file
            for file in files
            if file.holds.keys() == u.holds.keys() and (letter := _twin_letter(file, u, place))
        }
        joined |= {id(file): replace(file, holds={}) for file in twins.values()}
        wanted = stokes if {*stokes} <= twins.keys() else "I" if "I" in twins and stokes != "QU" else ""
        if wanted:
            members, words = tuple(twins[letter] for letter in wanted), u.words
            stem = tuple(word for i, word in enumerate(words) if i != place)
            joined[id(members[0])] = replace(members[0], stem=stem, members=members * (len(members) > 1))
    return [joined.get(id(file)) or (replace(file, holds={}) if _is_lone_q(file) else file) for file in files]


def _place(file: Found) -> int | None:
    """Of the last word in its name that is a Stokes parameter."""
    return max((i for i, word in enumerate(file.words) if _WORD.fullmatch(word)), default=None)


def _letter(file: Found) -> str:
    """By its header, or else by its name. A file with Q and U together has none."""
    if not file.header or file.has_q_and_u or len(file.labels - {""}) > 1:
        return ""
    return file.stated_letter or ("" if (place := _place(file)) is None else _spelt(file.words[place]))


def _spelt(word: str) -> str:
    return match[1].replace("T", "I") if (match := _WORD.fullmatch(word)) else ""


def _twin_letter(file: Found, u: Found, place: int | None) -> str:
    """Which Stokes parameter it is, if it belongs with the file `u`."""
    if not file.header or file.has_q_and_u or file.ghz != u.ghz or file.ghz_in_name != u.ghz_in_name:
        return ""
    if place is None:  # only the headers tell
        return file.stated_letter if file is u or u.ghz or u.ghz_in_name else ""
    before, after, words = u.words[:place], u.words[place + 1 :], file.words
    if words == before + after:
        return "I"
    return _spelt(words[place]) if words[:place] + words[place + 1 :] == before + after else ""


def _is_lone_q(file: Found) -> bool:
    """With no number in the name, or with WMAP in it, Q may be WMAP's band."""
    has_number = "WMAP" not in file.words and any(re.fullmatch(r"\d+(GHZ)?", word) for word in file.words)
    return _letter(file) == "Q" and (bool(file.stated_letter) or has_number or "Q" not in file.words)
