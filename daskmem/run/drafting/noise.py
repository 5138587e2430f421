"""A drafted channel's noise keys: from its files where they tell, and else from the preset."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from daskmem.io.maps.car_header import read_map_header
from daskmem.io.maps.sources import FileSource
from daskmem.kernels.sphere.modes import spans
from daskmem.kernels.sphere.rings import pixel_area
from daskmem.run.drafting.files import Found
from daskmem.run.drafting.lines import Line, reference
from daskmem.run.resolve.stokes import with_matrix
from daskmem.run.schema import QUESTION
from daskmem.run.values import MapFile
from daskmem.sky.instruments import Detector
from daskmem.sky.units import parse_depth

_ROLES = ("variance", "inverse variance")
_PATCH = 0.9  # of the sky, at most


@dataclass
class NoiseDraft:
    """`files` may hold the map's noise. The `strays` are at its frequency, but are not its own."""

    files: list[Found]
    strays: list[Found]
    detector: Detector | None
    stokes: str  # that the run takes from this channel
    has_splits: bool

    def lines(self) -> list[Line]:
        lines = list(self._levels())
        if self.detector and self.detector.knee and any(line.key != "hits" for line in lines):
            ell, slope = self.detector.knee
            lines += [Line("knee_ell", ell, "from the preset"), Line("knee_slope", slope)]
            if self.detector.knee_p and "Q" in self.stokes:
                given = next(
                    (line for line in lines if line.key == "polarisation"), Line("", {}, "from the preset")
                )
                knee = dict(zip(("knee_ell", "knee_slope"), self.detector.knee_p, strict=True))
                lines = [
                    *(own for own in lines if own is not given),
                    Line("polarisation", given.value | knee, given.remark),
                ]
        return lines

    def _one(self, role: str) -> Found | None:
        return found[0] if len(found := [file for file in self.files if role in file.holds]) == 1 else None

    def _levels(self) -> Iterator[Line]:
        needs = {"I": "I" in self.stokes, "QU": "Q" in self.stokes}
        unclear = [f for f in self.files + self.strays if f.holds.keys() & _ROLES] * (not self.has_splits)
        role = next(filter(self._one, _ROLES), "")
        if file := self._one(role):
            yield Line(role.replace(" ", "_"), reference(file, role))
            needs = {"I": False, "QU": needs["QU"] and not file.has_polarised_noise}
        elif unclear:
            key = next(own for own in _ROLES if own in unclear[0].holds).replace(" ", "_")
            names = ", ".join(file.path.name for file in unclear)
            yield Line(key, QUESTION, f"it must be that of the map above. There are: {names}")
            needs = {"I": False, "QU": needs["QU"] and not unclear[0].has_polarised_noise}
        hits = None if role or unclear else self._one("hits")
        yield from [Line("hits", reference(hits, "hits"))] if hits else []
        if needs["I"] and not self.has_splits:
            yield self._of_intensity(hits)
        if needs["QU"] and not self.has_splits:
            yield self._of_polarisation(hits)

    def _of_intensity(self, hits: Found | None) -> Line:
        if not self.detector:
            return Line("depth", QUESTION, 'such as "77 uK_CMB arcmin"; or give a `variance` map')
        if hits and self.detector.sigma0 and "N_OBS" in _column(hits).upper():
            return Line("sigma0", self.detector.sigma0, "from the preset")
        if hits and (sigma0 := _on_a_patch(self.detector.depth, hits)):
            return Line("sigma0", sigma0, "from the preset's depth, taken as that where the hits are")
        return Line(
            "depth", self.detector.depth, "the preset's, for the whole mission: no variance was found"
        )

    def _of_polarisation(self, hits: Found | None) -> Line:
        if not (self.detector and self.detector.depth_p):
            return Line(
                "depth_p", QUESTION, "the noise of Q and U; or give `polarisation = { variance = ... }`"
            )
        if (
            hits
            and self.detector.sigma0_p
            and (table := with_matrix(MapFile(file=hits.path), "hits")).extension
        ):
            keys = {
                "sigma0": self.detector.sigma0_p,
                "hits": {"file": hits.path, "extension": table.extension},
            }
            return Line("polarisation", keys, "the file's weights of Q and U, with the preset's sigma0")
        if self.detector.is_large_telescope and (weights := self._one("inverse variance")):
            doubled = {"sigma0": f"1.4142 {self.detector.unit}", "hits": weights.path}
            return Line("polarisation", doubled, "twice the variance of I, if its inverse is in that unit")
        if hits and (sigma0 := _on_a_patch(self.detector.depth_p, hits)):
            keys = {"sigma0": sigma0, "hits": reference(hits.members[-1] if hits.members else hits, "hits")}
            return Line("polarisation", keys, "from the preset's depth, taken as that where the hits are")
        return Line("depth_p", self.detector.depth_p, "the preset's: no covariance of Q and U was found")


def _column(hits: Found) -> str:
    assert hits.header
    return hits.holds["hits"] or hits.header.column.name


def _on_a_patch(depth: str, hits: Found) -> str | None:
    """The noise of one hit, if these are a patch's.

    `depth` is the plain mean of the variance, which a patch's noisy rim would rule. A ground survey's
    published depth is the mean under the hits squared, so sigma0^2 = depth^2 sum(h^2) / sum(h) / pixel area.
    """
    header, sums = read_map_header(hits.path, _column(hits) or None, usual_ordering="RING"), np.zeros(3)
    source = FileSource.of(replace(header, area_power=1))
    for pixels in spans(12 * header.nside**2, 2**20):
        counts = (values := source.read(pixels).astype(float))[values > 0]
        sums += len(counts), counts.sum(), counts @ counts
    if not 0 < sums[0] < _PATCH * 12 * header.nside**2:
        return None
    size, unit = parse_depth(depth)
    return f"{size * np.sqrt(sums[2] / sums[1] / pixel_area(header.nside)):.5g} {unit}"
