"""All the maps of a run that have bandpowers, the pairs of them, and their spectra by l."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from daskmem.engine import Sealed
from daskmem.io.tables.theory import cmb_spectrum
from daskmem.kernels.spectra import bandpowers as kernels
from daskmem.kernels.spectra.bandpowers import Maps
from daskmem.kernels.spectra.geometry import PAIRS, Geometry
from daskmem.stages.analysis.geometry import read_geometry
from daskmem.stages.bandpowers.tracers import Channels, LocalField, Tracers

Source = LocalField | Channels


@dataclass(frozen=True)
class Measurement:
    """`sources` have their part's letter. `beam` (l) is the sharpest, and `r` is that of the expected CMB."""

    sources: list[tuple[str, Source]]
    channels: list[str]
    geometry: Sealed | None
    bins: tuple[int, ...] | None
    beam: np.ndarray
    r: float

    @property
    def lmax(self) -> int:
        return len(self.beam) - 1

    @property
    def labels(self) -> list[tuple[str, str]]:
        """Each map's name and part."""
        return [(name, part) for part, source in self.sources for name in source.names]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Of maps, by their parts in the order of PAIRS."""
        labels = list(enumerate(self.labels))
        return [
            (a, b)
            for letters, (a, (first, x)), (b, (second, y)) in product(PAIRS, labels, labels)
            if x + y == letters
            and (a <= b or x != y)
            and (first == second or {first, second} <= {*self.channels})
        ]

    def edges(self) -> list[int]:
        fraction = read_geometry(self.geometry, self.lmax).sky_fraction
        return list(self.bins or kernels.default_edges(self.lmax, fraction))

    def maps(self, spectra: np.ndarray, differences: np.ndarray | None) -> Maps:
        """From the cross-spectra of all the sources' rows."""
        geometry, start, each = read_geometry(self.geometry, self.lmax), 0, list[Tracers]()
        for part, source in self.sources:
            rows = slice(start, start := start + len(source.rows))
            each.append(source.tracers(spectra[:, rows, rows] / geometry.mean_square, geometry, part))
        filters, noise, of_splits, foregrounds = (
            _block_diagonal([getattr(own, name) for own in each])
            for name in ("filters", "noise", "of_splits", "foregrounds")
        )
        beams, cmb, others, leftover = (
            np.hstack([getattr(own, name) for own in each]) for name in ("beams", "cmb", "others", "leftover")
        )
        total = filters @ spectra @ filters.mT / geometry.mean_square
        parts = "".join(part for _, part in self.labels)
        signal = total - noise - others[:, :, None] * np.eye(len(parts))
        if differences is not None:
            signal += of_splits - filters @ differences @ filters.mT / geometry.mean_square
        expected = noise + foregrounds + cmb[:, :, None] * cmb[:, None] * self._seen_cmb(parts, geometry)
        unevenness = np.vstack([own.unevenness for own in each])
        cleaned = (
            i for i, part in enumerate(parts) if part == "B" and cmb[:, i].any() and leftover[:, i].any()
        )
        lensing = {i: cmb_spectrum(self.lmax, "BB", self.r) for i in cleaned}
        return Maps(parts, beams, total, signal, expected, noise, of_splits, unevenness, leftover, lensing)

    def _seen_cmb(self, parts: str, geometry: Geometry) -> np.ndarray:
        """(l, map, map), with no beam."""
        seen, beam = np.zeros((self.lmax + 1, 3, 3)), np.maximum(self.beam[:, None], 1e-5) ** 2
        for pair in (pair for pair in ("TT", "TE", "EE", "BB") if {*pair} <= {*parts}):
            i, j = map("TEB".index, pair)
            coupled = (
                geometry.coupling(pair).couple(cmb_spectrum(self.lmax, pair, self.r)[:, None] * beam) / beam
            )
            seen[:, i, j] = seen[:, j, i] = coupled[:, 0]
        index = np.array(list(map("TEB".index, parts)))
        return seen[:, index[:, None], index]


def _block_diagonal(blocks: list[np.ndarray]) -> np.ndarray:
    """Of matrices (l, any, any)."""
    ends = np.cumsum([(0, 0), *(block.shape[1:] for block in blocks)], axis=0)
    joined = np.zeros((len(blocks[0]), *ends[-1]))
    for block, start, stop in zip(blocks, ends, ends[1:], strict=False):
        joined[:, start[0] : stop[0], start[1] : stop[1]] = block
    return joined
