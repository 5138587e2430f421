"""A channel's keys, each with where its value came from, or with the question that it leaves."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from daskmem.run.drafting.files import Found
from daskmem.run.schema import QUESTION
from daskmem.sky.instruments import Detector
from daskmem.sky.units import EXAMPLES, recognise_unit

_SMOOTHED = re.compile(r"(?i)smth|smooth|dgsm|sm\d|\ddeg|fwhm|\da(rc)?min|beam\d|deconv")
_WMAP_ONE_DEGREE = re.compile(r"(?i)wmap_band_smth_")  # the archive's own name for those


class Line(NamedTuple):
    key: str
    value: Any
    remark: str = ""


@dataclass
class ChannelDraft:
    sky: Found
    detector: Detector | None
    others: list[Found]  # the files that are known to belong with it
    rimos: list[Found]
    rivals: list[Found]  # other skies of this frequency
    stokes: str

    def lines(self, name: str) -> list[Line]:
        return [
            Line("name", name),
            self._sky(),
            *self._unit(),
            self._frequency(),
            *self._bandpass(),
            *self._beam(),
            *self._noise(),
            *self._polarised_noise(),
            *(Line("mask", reference(file, "mask")) for file in self._with("mask")),
        ]

    @property
    def _halves(self) -> list[Found]:
        """Its two splits, if just two of its skies are named so."""
        halves = sorted((sky for sky in [self.sky, *self.rivals] if sky.half), key=lambda sky: sky.half or ())
        return halves if len(halves) == 2 and len({sky.half and sky.half[0] for sky in halves}) == 1 else []

    def _sky(self) -> Line:
        if self._halves:
            return Line(
                "splits",
                [reference(half, "sky") for half in self._halves],
                "their difference shows the noise",
            )
        if self.rivals:
            names = ", ".join(sky.path.name for sky in [self.sky, *self.rivals])
            return Line("map", QUESTION, f"several files are at this frequency: {names}")
        return Line("map", reference(self.sky, "sky"))

    def _with(self, role: str) -> list[Found]:
        """The one file that holds this for the channel, if there is just one."""
        files = (
            [self.sky]
            if role in self.sky.holds and not self._halves
            else [file for file in self.others if role in file.holds]
        )
        if not files and (ghz := self._frequency().value) != QUESTION:
            files = [
                r for r in self.rimos if any(k == role and abs(n / ghz - 1) < 0.07 for k, n in r.nominal)
            ]
        return files if len(files) == 1 else []

    def _unit(self) -> Iterator[Line]:
        assert self.sky.header
        if (unit := recognise_unit(stated := self.sky.header.unit)) is None:
            usual = f"The archive's maps are in {self.detector.unit}" if self.detector else f"Use {EXAMPLES}"
            yield Line("unit", QUESTION, f"the header has {repr(stated) if stated else 'none'}. {usual}")
        elif unit.kind == "temperature":
            yield Line("unit", QUESTION, f"the header's {stated!r} may be {unit}_CMB or {unit}_RJ")

    def _frequency(self) -> Line:
        if self.detector:
            return Line(
                "frequency_ghz",
                self.detector.ghz,
                f"the preset's {self.detector.name}, by the file's name or header",
            )
        stated, named = self.sky.ghz, self.sky.ghz_in_name
        if stated and named and abs(stated / named - 1) > 0.07:
            return Line(
                "frequency_ghz", QUESTION, f"the header says {stated:g}, and the file's name {named:g}"
            )
        if stated or named:
            return Line(
                "frequency_ghz", stated or named, f"from the {'header' if stated else 'name of the file'}"
            )
        return Line("frequency_ghz", QUESTION, "neither the header nor the file's name tells")

    def _bandpass(self) -> Iterator[Line]:
        for file in self._with("bandpass"):
            if file.path.name.upper().startswith("LFI"):
                yield Line("bandpass", {"file": file.path, "weighting": "rj"}, "as LFI defines its bands")
            else:
                yield Line("bandpass", file.path)

    def _beam(self) -> Iterator[Line]:
        if files := self._with("beam"):
            yield Line("beam", files[0].path)
        elif self.detector:
            yield Line("fwhm_arcmin", self.detector.fwhm_arcmin, "from the preset; a `beam` file is better")
        elif self.sky.fwhm_arcmin and not _SMOOTHED.search(self.sky.path.name):
            yield Line("fwhm_arcmin", self.sky.fwhm_arcmin, "from the header")
        else:
            yield Line("fwhm_arcmin", QUESTION, "of the instrument's beam; or give a `beam` file")
        stated = self.sky.fwhm_arcmin
        if _WMAP_ONE_DEGREE.match(self.sky.path.name):
            yield Line("smoothed_to_arcmin", 60, "WMAP's maps of this name are smoothed to a degree")
        elif _SMOOTHED.search(self.sky.path.name) or self.sky.speaks_of_smoothing:
            yield Line(
                "smoothed_to_arcmin",
                QUESTION,
                "its name or header suggests another beam; if not, delete this line",
            )
        elif self.detector and stated and abs(stated / self.detector.fwhm_arcmin - 1) > 0.1:
            remark = (
                f"the header's beam is {stated:g}. If it is the instrument's, put it above and delete this"
            )
            yield Line("smoothed_to_arcmin", QUESTION, remark)

    def _noise(self) -> Iterator[Line]:
        for role in ("variance", "inverse variance"):
            if files := self._with(role):
                yield Line(role.replace(" ", "_"), reference(files[0], role))
                return
        hits, detector = self._with("hits"), self.detector
        yield from (Line("hits", reference(file, "hits")) for file in hits)
        if self._halves or (self.stokes == "QU" and self.sky.has_q_and_u):
            return
        if detector and detector.sigma0 and hits and "N_OBS" in str(hits[0].holds["hits"]).upper():
            yield Line("sigma0", detector.sigma0, "from the preset")
        elif detector:
            yield Line("depth", detector.depth, "the preset's, for the whole mission: no variance was found")
        else:
            yield Line("depth", QUESTION, 'such as "77 uK_CMB arcmin"; or give a `variance` map')

    def _polarised_noise(self) -> Iterator[Line]:
        if self.stokes == "I" or not self.sky.has_q_and_u or self._halves:
            return
        for file in self._with("variance") + self._with("inverse variance"):
            if "UU" in file.labels or (file is not self.sky and file.has_q_and_u):
                return
        if self.detector and self.detector.depth_p:
            yield Line("depth_p", self.detector.depth_p, "the preset's: no covariance of Q and U was found")
        else:
            yield Line(
                "depth_p", QUESTION, "the noise of Q and U; or give `polarisation = { variance = ... }`"
            )


def reference(file: Found, role: str) -> Any:
    """A path, or a table with its further keys."""
    keys = {"column": file.holds[role], "ordering": QUESTION if file.lacks_ordering else None}
    stated = {key: value for key, value in keys.items() if value}
    return {"file": file.path, **stated} if stated else file.path
