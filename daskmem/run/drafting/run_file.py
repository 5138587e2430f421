"""Putting the files' channels together as a commented run file."""

import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w

from daskmem.base.errors import Findings, InputError
from daskmem.io.maps.column_roles import masks_for, roles_of
from daskmem.run.drafting.channels import ChannelDraft
from daskmem.run.drafting.files import Found, identify
from daskmem.run.drafting.footprints import footprint_lines
from daskmem.run.drafting.lines import Line, reference
from daskmem.run.drafting.pairing import paired
from daskmem.run.schema import QUESTION, suggestion
from daskmem.sky.instruments import INSTRUMENTS, Detector

_LMAX_FWHM = 18_000  # lmax times the sharpest beam in arcmin: its window is then 0.08
_HIGHEST_LMAX = 2500, 4000  # without and with a large telescope
_NOISE = {"variance", "inverse variance", "hits"}
_SPIN_WORDS = {0: {"INT", "INTENSITY", "TEMPERATURE", "T"}, 2: {"POL", "POLARIZATION", "POLARISATION", "P"}}
_FOREGROUNDS = """
# With no [[component]], the run is the CMB alone, cleaned with no model. For foreground maps too:
#
# [[component]]
# kind = "cmb"
# local = true
#
# [[component]]
# kind = "synchrotron"
#
# [[component]]
# kind = "dust"
"""


def write_run_file(paths: list[Path], instrument: str | None, out: Path, stokes: str = "I") -> str:
    """Returns what to tell the user."""
    findings, files = Findings(), []
    presets = [name.strip() for name in instrument.split(",")] if instrument is not None else []
    for name in (name for name in presets if name not in INSTRUMENTS):
        findings.problem(f"the instrument {name!r} is not known; {suggestion(name, [*INSTRUMENTS])}")
    if stokes not in ("I", "QU", "IQU"):
        findings.problem(f"stokes must be I, QU or IQU, not {stokes!r}")
    for path in dict.fromkeys(Path(os.path.abspath(path)) for path in paths):  # noqa: PTH100  (links stay links)
        with findings.about("file"):
            files.append(identify(path, stokes))
    findings.raise_problems()
    sections = _sections(
        paired(files, stokes),
        tuple(dict.fromkeys(own for name in presets for own in INSTRUMENTS[name])),
        stokes,
    )
    lines = [line for section in sections for line in section]
    used = {path for line in lines for path in _values_in(line.value) if isinstance(path, Path)}
    unused = [ascii(str(file.path))[1:-1] for file in files if file.path not in used]
    questions = [line.key for line in lines if QUESTION in _values_in(line.value)]

    text = f"# Written by `daskmem init`{f' with the preset {instrument}' if instrument else ''}.\n"
    text += f'# Put a value in place of each "{QUESTION}". `daskmem check` lists them.\n' * bool(questions)
    text += "".join(f"# Not used, as it is not needed or could not be placed: {name}\n" for name in unused)
    text += "\n[[channel]]\n".join("".join(_text(line, out) for line in section) for section in sections)
    _create(out, text + _FOREGROUNDS)
    said = [f"Wrote {out}, with {len(sections) - 1} channels.", *(f"Not used: {name}" for name in unused)]
    if questions:
        hint = "" if instrument else " --instrument NAME would answer most."
        said.append(f'It asks, with a "{QUESTION}", for {", ".join(dict.fromkeys(questions))}.{hint}')
    if stokes == "I" and any(file.has_q_and_u for file in files if "sky" in file.holds):
        said.append("Some maps hold Q and U too; --stokes IQU would use them.")
    step = f"check {out}" if questions else f"separate {out} --out result"
    return "\n".join([*said, f"Next: daskmem {step}"])


def _sections(files: list[Found], preset: tuple[Detector, ...], stokes: str) -> list[list[Line]]:
    """The top level, then each channel by rising frequency."""
    skies, rimos = [file for file in files if "sky" in file.holds], [file for file in files if file.nominal]
    if not skies:
        raise InputError(
            "none of the files is a HEALPix or CAR map of the sky's "
            + ("intensity; for Q and U alone, add --stokes QU" if "I" in stokes else "Q and U")
        )
    others, channels = [file for file in files if file not in skies], []
    for sky in sorted(skies, key=lambda sky: _ghz(sky, preset) or float("inf")):
        ghz = _ghz(sky, preset)
        first, *rivals = [other for other in skies if other is sky or (ghz and _ghz(other, preset) == ghz)]
        if first is sky:
            own = [file for file in others if file.label == sky.label and (sky.label or len(skies) == 1)]
            alike = [file for file in others if ghz and _ghz(file, preset) == ghz and _is_plainly_its(file)]
            alike = [file for file in alike if not any(file.holds.keys() & taken.holds for taken in own)]
            subset = set.intersection(*(each.subset for each in (sky, *rivals)))
            strays = [file for file in alike if file.holds.keys() & _NOISE and file.subset != subset]
            own = [f for f in own + alike if f not in strays and not (rivals and f.split)]
            channels.append(ChannelDraft(sky, sky.detector(preset), own, strays, rimos, rivals, stokes))
    masks = [f for f in others if "mask" in f.holds and not (_ghz(f, preset) and _is_plainly_its(f))]
    masks = [f for f in masks if not any(f in channel.others for channel in channels)]
    top = [_lmax(channels), *footprint_lines(channels), *_mask_lines(masks, stokes)]
    top += [Line("stokes", stokes)] * (stokes != "I")
    top.append(Line("pixel_window", True, "false for maps made from alm without it, as by healpy or PySM"))
    return [top, *(channel.lines(name) for channel, name in zip(channels, _names(channels), strict=True))]


def _ghz(file: Found, preset: tuple[Detector, ...]) -> float | None:
    return detector.ghz if (detector := file.detector(preset)) else file.ghz or file.ghz_in_name


def _is_plainly_its(file: Found) -> bool:
    """A number in a mask's name is often its share of the sky."""
    return "mask" not in file.holds or bool(file.ghz or file.ghz_in_name) or "POINTSRC" in file.words


def _mask_lines(masks: list[Found], stokes: str) -> Iterator[Line]:
    """A mask that is named for intensity or for polarisation serves that alone, if the other has one too."""
    of_t, of_p = ([f for f in masks if _SPIN_WORDS[spin] & {*f.words}] for spin in (0, 2))
    for_t, for_p = (
        [f for f in masks if not (own and f in other and f not in own)]
        for own, other in ((of_t, of_p), (of_p, of_t))
    )
    if first := (for_t if "I" in stokes else for_p):
        yield Line("mask", _one_or_all(map(_mask, first)), "1 is kept")
    if stokes == "IQU" and for_p != for_t:
        yield Line("mask_p", _one_or_all(map(_mask, for_p)), "for Q and U")


def _mask(file: Found) -> Any:
    assert file.header
    names = [column.name for column in file.header.columns]
    if masks_for(names, 2):  # the run takes the right column for each
        return reference(replace(file, holds={"mask": None}), "mask")
    return (
        {"file": file.path, "column": QUESTION}
        if roles_of(names).count("mask") > 1
        else reference(file, "mask")
    )


def _one_or_all(values: Iterator[Any]) -> Any:
    return found[0] if len(found := list(values)) == 1 else found


def _lmax(channels: list[ChannelDraft]) -> Line:
    headers = [channel.sky.header for channel in channels if channel.sky.header]
    usual = max(own.grid.top if own.grid else 2 * own.nside for own in headers)
    most = max(own.grid.top if own.grid else 3 * own.nside - 1 for own in headers)
    beams = [{line.key: line.value for line in channel.lines("")} for channel in channels]
    widths = [keys.get("smoothed_to_arcmin", keys.get("fwhm_arcmin")) for keys in beams]
    sharpest = min(width if isinstance(width, int | float) else 1 for width in widths)
    is_large_telescope = any(channel.detector and channel.detector.is_large_telescope for channel in channels)
    lmax = max(min(usual, round(_LMAX_FWHM / sharpest), _HIGHEST_LMAX[is_large_telescope]), 2)
    return Line("lmax", lmax, f"a start, from the beams and the grid; at most {most}")


def _names(channels: list[ChannelDraft]) -> Iterator[str]:
    counts: Counter[str] = Counter()
    for channel in channels:
        ghz, words = channel.sky.ghz or channel.sky.ghz_in_name, channel.sky.label.lower()[:40]
        name = channel.detector.name if channel.detector else f"{ghz:g}" if ghz else words or "map"
        counts[name] += 1
        yield name if counts[name] == 1 else f"{name}-{counts[name]}"


def _values_in(value: Any) -> list[Any]:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else None
    return [value] if inner is None else [found for item in inner for found in _values_in(item)]


def _text(line: Line, out: Path) -> str:
    remark = f"  # {line.remark.encode('unicode_escape').decode()}" if line.remark else ""
    return f"{line.key} = {_literal(line.value, out.absolute().parent)}{remark}\n"


def _literal(value: Any, folder: Path) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_literal(item, folder)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(_literal(item, folder) for item in value)}]"
    if isinstance(value, Path):
        value = value.relative_to(folder) if value.is_relative_to(folder) else value
        value = str(folder / value if str(value).startswith("~") else value)
    return tomli_w.dumps({"value": value}).removeprefix("value = ").strip()


def _create(out: Path, text: str) -> None:
    try:
        content = text.encode()
    except UnicodeEncodeError:
        raise InputError(
            "a file's name is not Unicode, so no run file can hold it; rename the file"
        ) from None
    try:
        out.absolute().parent.mkdir(parents=True, exist_ok=True)
        with out.open("xb") as file:
            file.write(content)
    except OSError as error:
        cause = (
            "exists; move it, or choose another --out"
            if out.exists()
            else f"cannot be written: {error.strerror}"
        )
        raise InputError(f"{out} {cause}") from None
