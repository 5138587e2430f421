"""The images that one chapter needs, as tasks. Those of Q and U come in pairs."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.base.errors import InputError
from daskmem.io.maps.column_roles import stokes_of
from daskmem.io.maps.healpix_header import read_header
from daskmem.io.maps.sources import FileSource, Source, Stack
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.reading import group
from daskmem.kernels.sphere.rings import nside_of
from daskmem.report import samples
from daskmem.result.parts import Part
from daskmem.result.result import Result
from daskmem.sky.beams import gaussian_beam
from daskmem.stages.footprint.cut import common_cut
from daskmem.stages.footprint.own import covered_sky
from daskmem.stages.footprint.regions import stored_regions

_CMB_GHZ = 100  # where it stands out most
_SCALAR_FWHM = 60  # a picture's pixels are half as wide


def truth_file(result: Result, name: str) -> Path | None:
    folder = result._run["settings"].get("truth")
    return Path(folder, name) if folder and Path(folder, name).is_file() else None


def truth_maps(result: Result, first: Part) -> tuple[dict[str, Source], str]:
    """The true maps that can be compared with ours, and why some cannot."""
    sources, remark = dict[str, Source](), ""
    for name in first.names("mapped") + first.names("parameters"):
        if path := truth_file(result, f"{name}.fits"):
            try:
                header = read_header(path)
            except InputError as error:
                remark = str(error)
                continue
            labels = stokes_of([column.name for column in header.columns])
            if header.nside != result.nside or not np.isclose(
                header.fwhm_arcmin or result.fwhm_arcmin, result.fwhm_arcmin
            ):
                remark = (
                    "The true maps have another nside or beam than this run's, so only spectra are compared."
                )
            elif not first.spin and not labels[0]:
                sources[name] = FileSource.of(header)
            elif first.spin and {"Q", "U"} <= set(labels):
                both = (FileSource.of(read_header(path, labels.index(letter))) for letter in "QU")
                sources[name] = Stack(tuple(both), header.convention == "IAU")
    if result._run["settings"].get("truth") and not (sources or remark):
        remark = f"No true maps were found in {result._run['settings']['truth']}."
    return sources, remark


def image_tasks(result: Result, first: Part, truth: dict[str, Source]) -> dict[tuple[str, Any], Delayed]:
    """Zones and weights are those of its last part: B, if it is polarisation."""
    run, last = first.described, last_part(result, first)

    def image(parent: str, name: str, array: str = "T") -> Delayed:
        stored = first.array(group(parent, name), array)
        return samples.sky_image(stored.span, nside_of(stored.shape[-1]) or 1)

    tasks: dict[tuple[str, Any], Delayed] = {
        ("map", name): image("fields", name) for name in first.names("mapped")
    }
    tasks |= {
        ("map", p["name"]): image("parameters", p.get("stored_as", p["name"])) for p in run["parameters"]
    }
    tasks |= {("truth", name): samples.sky_image(source.read, result.nside) for name, source in truth.items()}
    tasks |= {
        ("half", name): image("half_differences", name) for name in first.names("mapped") if run.get("splits")
    }
    tasks |= {("residual", own["name"]): image("residuals", own["name"]) for own in shown_residuals(first)}
    if first is result._spins[0] and first.has(group("maps", name := shown_input(first)["name"])):
        tasks["input", None] = image("maps", name)
    if first.spin and (field := main_field(first)):
        row, beam = (
            first.names("fields").index(field["name"]),
            gaussian_beam(scalar_fwhm(result), result.lmax),
        )
        for part in (first, last):
            tasks[part.letter, field["name"]] = samples.harmonic_image(part.solution_reader(row), beam)
    for name in first.names("under_priors") + first.names("sums"):
        if first.has(group("error_maps", name)):
            tasks["error", name] = image("error_maps", name, "total")
        if first.has(group("sums", name)):
            tasks["map", name] = image("sums", name)
    for name in first.names("local"):
        tasks |= {(kind, name): image("confidence", name, kind) for kind in ("total", "trusted")}
        places = last.array(group("zones", name), "places")
        for band in shown_bands(first):
            read = partial(_zone_of, places, band)
            tasks["zones", (name, band)] = samples.sky_image(read, nside_of(places.shape[-1]) or 1)
    if first.has_model and (weights := last.weights()).patterns:
        for row in weights.sharing():
            tasks["weights", row] = samples.mode_image(partial(weights.patterns.span, row=row), result.lmax)
    if coverage := run.get("coverage"):
        groups = first.array(stored_regions.makes, "groups")
        tasks["groups", None] = samples.sky_image(groups.span, nside_of(groups.shape[-1]) or 1)
    if run["sky_fraction"] < 1:
        nside = min(channel["nside"] for channel in run["channels"])
        seen = first.array(covered_sky.makes if coverage else common_cut.makes.format(nside), "seen")
        tasks["cut", None] = samples.sky_image(seen.span, nside_of(seen.shape[-1]) or 1)
    return tasks


def main_field(first: Part) -> dict[str, Any] | None:
    """The one that the report leads with: of those with a map, the CMB or else the first."""
    mapped = [field for field in first.described["fields"] if field["name"] in first.names("mapped")]
    return min(mapped, key=lambda field: field["kind"] != "cmb", default=None)


def shown_input(first: Part) -> dict[str, Any]:
    """The channel that best shows the main field, of those that see the most sky."""
    channels, coverage = first.described["channels"], first.described.get("coverage")
    ghz = (main_field(first) or {}).get("reference_ghz") or _CMB_GHZ
    wide = [channels[number] for number in coverage["shared"]] if coverage else channels
    return min(wide, key=lambda channel: abs(np.log(channel["frequency_ghz"] / ghz)))


def shown_residuals(first: Part) -> list[dict[str, Any]]:
    """With only local fields the residuals are the foregrounds, and three frequencies show those."""
    channels = first.described["channels"]
    if first.names("local") != first.names("fields"):
        return channels
    ranked = sorted(channels, key=lambda channel: channel["frequency_ghz"])
    return [own for own in ranked if own in (ranked[0], shown_input(first), ranked[-1])]


def scalar_fwhm(result: Result) -> float:
    """The beam of the pictures of E and B, in arcmin."""
    return max(result.fwhm_arcmin, _SCALAR_FWHM)


def last_part(result: Result, first: Part) -> Part:
    return result._parts[-1] if first.spin else first


def shown_bands(first: Part) -> list[int]:
    """One at large scales, and the finest."""
    count = len(first.described["local"]["bands"])
    return sorted({count // 3, count - 1})


def _zone_of(places: StoredArray, band: int, pixels: tuple[int, int]) -> np.ndarray:
    return places[band, 0, slice(*pixels)]
