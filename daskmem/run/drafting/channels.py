"""A channel's keys, each with where its value came from, or with the question that it leaves."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

from daskmem.run.drafting.files import Found
from daskmem.run.drafting.lines import Line, reference
from daskmem.run.drafting.noise import NoiseDraft
from daskmem.run.schema import QUESTION
from daskmem.sky.instruments import Detector
from daskmem.sky.units import EXAMPLES, recognise_unit

_SMOOTHED = re.compile(r"(?i)smth|smooth|dgsm|sm\d|\ddeg|fwhm|\da(rc)?min|beam\d|deconv")
_WMAP_ONE_DEGREE = re.compile(r"(?i)wmap_band_smth_")  # the archive's own name for those


@dataclass
class ChannelDraft:
    sky: Found
    detector: Detector | None
    others: list[Found]  # the files that are known to belong with it
    strays: list[Found]  # noise at its frequency that is named for other data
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
            *self._transfer(),
            *self._noise(),
            *(Line("mask", reference(file, "mask")) for file in self._with("mask")),
        ]

    @property
    def _splits(self) -> list[Found]:
        """The first set of skies that are named as splits of one kind, in their order."""
        named = sorted(
            (sky for sky in [self.sky, *self.rivals] if sky.split), key=lambda sky: sky.split or ()
        )
        kinds = (list(own) for _, own in groupby(named, lambda sky: sky.split and sky.split[0]))
        return next((own for own in kinds if len({sky.split for sky in own}) == len(own) > 1), [])

    def _sky(self) -> Line:
        if self._splits:
            return Line(
                "splits", [reference(own, "sky") for own in self._splits], "their difference shows the noise"
            )
        if self.rivals:
            names = ", ".join(sky.path.name for sky in [self.sky, *self.rivals])
            return Line("map", QUESTION, f"several files are at this frequency: {names}")
        return Line("map", reference(self.sky, "sky"))

    def _with(self, role: str) -> list[Found]:
        """The files that hold this for the channel, or else a RIMO that does."""
        files = [file for file in self.others if role in file.holds]
        if not files and (ghz := self._frequency().value) != QUESTION:
            files = [
                r for r in self.rimos if any(k == role and abs(n / ghz - 1) < 0.07 for k, n in r.nominal)
            ]
        return files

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
        if len(files := self._with("bandpass")) > 1:
            yield _choice("bandpass", files)
        elif files and files[0].path.name.upper().startswith("LFI"):
            yield Line("bandpass", {"file": files[0].path, "weighting": "rj"}, "as LFI defines its bands")
        elif files and "PSB" in self.sky.words and files[0].extensions:
            own = [
                name for name in files[0].extensions if name.removeprefix("BANDPASS_PSB") in self.sky.words
            ]
            keys = {"file": files[0].path, "extension": own[0] if own else QUESTION}
            yield Line("bandpass", keys, "this map is of the polarised detectors alone")
        elif files:
            yield Line("bandpass", files[0].path)

    def _beam_files(self) -> list[Found]:
        """Planck has files for the polarised detectors alone, and with columns for E and B."""
        files = self._with("beam")
        for word, is_wanted in (
            (r"\d+PX\d+P", "PSB" in self.sky.words),
            ("TEB", self.stokes != "I"),
            ("BL", True),
        ):
            files = [f for f in files if any(re.fullmatch(word, w) for w in f.words) == is_wanted] or files
        return files

    def _beam(self) -> Iterator[Line]:
        if len(files := self._beam_files()) == 1 and self.detector and self.detector.is_large_telescope:
            yield Line("beam", {"file": files[0].path, "normalise": True}, "ACT's beams do not start at 1")
        elif len(files) == 1:
            yield Line("beam", files[0].path)
        elif files and all("WMAP" in file.words for file in files):
            yield Line("beam", sorted(file.path for file in files), "the mean of the band's assemblies")
        elif files:
            yield _choice("beam", files)
        elif self.detector and self.detector.sigma0:
            remark = "from the preset, but WMAP's beams are far from Gaussian: give `init` its beam files too"
            yield Line("fwhm_arcmin", self.detector.fwhm_arcmin, remark)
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

    def _transfer(self) -> Iterator[Line]:
        if files := self._with("transfer"):
            yield Line("transfer", files[0].path) if len(files) == 1 else _choice("transfer", files)

    def _noise(self) -> list[Line]:
        """A file's noise is its own map's. So the splits have that of the full map, if there is just one."""
        whole = [sky for sky in [self.sky, *self.rivals] if not sky.split] if self._splits else [self.sky]
        files = [*whole, *self.others] if len(whole) == 1 else self.others
        strays = self.strays
        if self.rivals and not self._splits:
            files, strays = [], [self.sky, *self.rivals, *self.others, *strays]
        elif whole and whole[0].holds.keys() - {"sky"}:  # what the map's own file has comes first
            files = [f for f in files if f is whole[0] or not f.holds.keys() & whole[0].holds.keys()]
        stokes = self.stokes if self.sky.has_q_and_u else "I"
        return NoiseDraft(files, strays, self.detector, stokes, bool(self._splits)).lines()


def _choice(key: str, files: list[Found]) -> Line:
    return Line(key, QUESTION, f"several files may be its own: {', '.join(file.path.name for file in files)}")
