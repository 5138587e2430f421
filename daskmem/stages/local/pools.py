"""The weights of every region's cells, from pools of consecutive bands that have the same channels."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskmem.engine import Sealed
from daskmem.kernels.local.lending import with_borrowed_modes
from daskmem.kernels.local.pooling import Cells, Loan, Weights, pooled_weights
from daskmem.sky.fields import separability
from daskmem.stages.footprint.regions import Regions
from daskmem.stages.local.cells import read_cells

_FEWEST_MODES = 200  # summed over a band's cells, which overlap


@dataclass(frozen=True)
class RegionCells:
    """One region's cells in one band, with what they borrow. `channels` are numbered as in the job."""

    cells: Cells
    channels: list[int]
    lent: list[int]  # the places among those of the channels that a wider region has too
    lent_modes: np.ndarray

    @classmethod
    def of(cls, band: Sealed, regions: Regions, region: int) -> "RegionCells":
        among = regions.among(band.summary["channels"])
        places = among.channels[region]
        cells, channels = read_cells(band, region, places), [band.summary["channels"][i] for i in places]
        if (number := among.lender(region)) is None:
            return cls(cells, channels, [], cells.modes)
        lender = cls.of(band, regions, number)
        lent = [channels.index(channel) for channel in lender.channels]
        cells, modes = with_borrowed_modes(cells, lender.cells, lent)
        return cls(cells, channels, lent, modes)

    def among(self, channels: list[int]) -> "RegionCells":
        """Its cells with only these channels, and no loan."""
        cells = self.cells.among(list(map(self.channels.index, channels)))
        return RegionCells(cells, channels, [], cells.modes)


@dataclass(frozen=True)
class Pools:
    """`parts` has the products of cells, by part and band. The arrays are those of `pooled_weights`."""

    parts: list[list[Sealed]]
    regions: Regions
    response: np.ndarray
    gain_errors: np.ndarray
    nulled: np.ndarray

    @cached_property
    def weights(self) -> Weights:
        """With the axes (part, region, band, zone, tint). They are zero where the channels are too few."""
        by_region = map(self._of_region, range(len(self.regions)))
        found = Weights(*(np.stack(values, axis=1) for values in zip(*by_region, strict=True)))
        bands = self.parts[0]
        teachers = [[self._teacher(band, region) for band in bands] for region in range(len(self.regions))]
        return Weights(*(values[:, teachers, range(len(bands))] for values in found))

    def _teacher(self, band: Sealed, region: int) -> int:
        """The region whose weights it takes: itself, unless it has too few modes and a lender has more."""
        lender = self.regions.among(band.summary["channels"]).lender(region)
        if lender is None or read_cells(band, region).modes.sum() >= _FEWEST_MODES:
            return region
        return self._teacher(band, lender)

    def mean_noise(self) -> list[float]:
        """In each band of the last part, over the seen sky."""
        noise = np.zeros(len(self.parts[-1]))
        for (region, share), (j, band) in itertools.product(
            enumerate(self.regions.shares), enumerate(self.parts[-1])
        ):
            cells, weights = read_cells(band, region), self.weights.weights[-1, region, j]
            by_cell = np.sum(weights[..., band.summary["channels"]] ** 2 * cells.noise, axis=2)
            noise[j] += share * np.average(by_cell, weights=cells.modes + 1e-30)
        return noise.tolist()

    def _of_region(self, region: int) -> Weights:
        """Bands that lack a filtered or drowned channel also learn from the finer ones that have it."""
        bands = [
            [RegionCells.of(own, self.regions, region) for own in band]
            for band in zip(*self.parts, strict=True)
        ]
        found, stop = [], 0
        for (channels, lent), alike in itertools.groupby(
            bands, lambda band: (band[0].channels, band[0].lent)
        ):
            pool = list(alike)
            count, stop = len(pool), stop + len(pool)
            for band in bands[stop:] if not lent else ():
                if not {*channels} <= {*band[0].channels}:
                    break
                pool.append([own.among(channels) for own in band])
            weights = self._of_pool(list(zip(*pool, strict=True)))
            found.append(Weights(*(values[:, :count] for values in weights)))
        return Weights(*(np.concatenate(values, axis=1) for values in zip(*found, strict=True)))

    def _of_pool(self, parts: list[tuple[RegionCells, ...]]) -> Weights:
        channels, lent = parts[0][0].channels, parts[0][0].lent
        modes = np.array([[own.lent_modes for own in part] for part in parts])
        if len(self.regions) > 1 and not self._are_enough(channels):
            return Weights(np.zeros((*modes.shape, len(self.response))), *np.zeros((3, *modes.shape)))
        pooled = pooled_weights(
            [[own.cells for own in part] for part in parts],
            self.response[channels],
            self.gain_errors[channels],
            self.nulled[channels],
            Loan(lent, modes) if len(lent) > 1 + self.nulled.shape[1] else None,
        )
        return pooled._replace(weights=pooled.weights @ np.eye(len(self.response))[channels])

    def _are_enough(self, channels: list[int]) -> bool:
        laws = np.column_stack([self.response, self.nulled])[channels]
        return len(laws) >= laws.shape[1] and not separability(laws)[1]
