"""A band's cells: where they are, and the channels' covariance and noise in each."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Sealed, Summary, analysis, barrier, synthesis, task, total
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.local import zones
from daskmem.kernels.local.needlets import Needlet
from daskmem.kernels.local.pooling import Cells
from daskmem.kernels.sphere.modes import Span
from daskmem.kernels.sphere.rings import containing_pixels, nside_of
from daskmem.sky.beams import gaussian_beam
from daskmem.stages.footprint.cut import footprint
from daskmem.stages.noise.pattern import coarse_noise
from daskmem.stages.shares import Shares
from daskmem.stages.stage import Context

_RUN, _RUNS = 16, 4000  # the faint sky is found from runs of neighbouring pixels
_SAMPLE = 100_000  # seen pixels, for the zones' limits and the cells' noise
_SMOOTH_TOP = 0.55  # of the band's highest l: the smoothing leaves 7% there
FAINTEST = slice(-2, None)  # of the zones

CELL_NEEDS = footprint, coarse_noise


def cells_product(
    context: Context,
    name: object,
    maps: Sealed,
    shares: Shares,
    band: Needlet,
    mixing: np.ndarray,
    division: zones.Division,
) -> Product:
    """places (2, pixel), each one's zone and tint; and the covariance, noise and modes of each cell.

    A region's cells are measured on all the sky that its channels see, and hold only for those channels.
    """
    shares = replace(shares, regions=shares.regions.among(band.channels))
    inputs = _Band(maps, shares), band, mixing[list(band.channels)], division, footprint(context).fraction
    return context.product(name, _cells, *inputs, coarse_noise(context)["T"])


def read_cells(product: Sealed, region: int = 0, places: Sequence[int] | None = None) -> Cells:
    """One region's; with only the channels that stand at these `places` in the band, if any are given."""
    has_regions = len(product["modes"].shape) > 2
    cells = Cells(*(product[name][region] if has_regions else product[name][:] for name in Cells._fields))
    return cells if places is None else cells.among(list(places))


def faint_cells(cells: Cells) -> Cells:
    """Those of the faintest zones, along one axis. They overlap, so they have half their sum of modes."""
    return Cells(
        *(values[FAINTEST].reshape(values[FAINTEST].shape[0] * 2, *values.shape[2:]) for values in cells)
    )


@dataclass(frozen=True)
class _Band:
    """A band's maps as tasks read them. The regions' channels are known by their places in the band."""

    maps: Sealed
    shares: Shares

    @property
    def zoning_regions(self) -> list[int]:
        """For each region, that whose channels set the zones. So a patch has its lender's zones."""
        return [self.shares.regions.first_lender(region) for region in range(len(self.shares.regions))]

    def seen(self, pixels: Span) -> np.ndarray:
        stored = self.maps.arrays.get("seen")
        return stored.span(pixels) if stored else np.ones(pixels[1] - pixels[0], np.float32)

    def weights(self, pixels: Span) -> np.ndarray:
        """(region, pixel), for covariances: little beside the edge of any of the region's channels."""
        if not self.shares.stored:
            return self.seen(pixels)[None]
        return (
            self.seen(pixels) * (self.shares.regions.sees.astype(np.float32) @ self.shares.span(pixels)) ** 2
        )


def _cells(
    draft: Draft,
    maps: _Band,
    band: Needlet,
    response: np.ndarray,
    division: zones.Division,
    fraction: float,
    pattern: StoredArray,
) -> Delayed:
    plan, nside, channels, count = draft.plan, band.nside, len(response), division.zones

    def each(function: Callable[..., Any], *fixed: Any, **inputs: Any) -> list[Delayed]:
        return [task(function, *fixed, pixels, **inputs) for pixels in plan.pixel_spans(nside)]

    seen_pixels, layout = fraction * 12 * nside**2, plan.map_layout(nside, np.float32, coordinate=2)
    raw, smooth = draft.scratch(layout), draft.scratch(layout)
    runs = each(_sample_runs, maps, int(seen_pixels / _RUN / _RUNS) | 1)
    filters = task(_filters, maps, response, band.noise, runs=runs)
    measured, smoothed = barrier(each(_measure_levels, maps, raw, filters=filters)), []
    top = max(round(_SMOOTH_TOP * band.top), 2)
    window = gaussian_beam(60 * np.degrees(division.smoothing / band.top), top)
    for row in range(2):
        alm = draft.scratch(plan.mode_layout(top, np.complex64))
        analysed = analysis(draft, partial(raw.span, row=row), nside, top, alm.put, measured, single=True)
        smoothed.append(
            synthesis(
                draft, alm.span, top, window, nside, partial(smooth.put, row=row), analysed, single=True
            )
        )
    stride = int(seen_pixels / _SAMPLE) | 1
    samples = task(_joined, parts=each(_sample_levels, maps, smooth, stride, after=barrier(smoothed)))
    zoning = task(_zoning, division, samples=samples)
    sums = total(each(_sum_cells, maps, smooth, draft.array("places", layout), zoning=zoning))
    axes = {**maps.shares.regions.axis, "zone": count, "tint": 2}
    layouts = {
        "covariance": whole(**axes, channel=channels, other_channel=channels),
        "noise": whole(**axes, channel=channels),
        "modes": whole(**axes),
    }
    targets = {name: draft.array(name, layout) for name, layout in layouts.items()}
    return task(_finish, targets, band, pattern, zoning=zoning, samples=samples, sums=sums)


def _sample_runs(band: _Band, stride: int, pixels: Span) -> np.ndarray:
    """(channel + region, run, pixel): the maps, and then the weights. Runs in the cut are left out."""
    chosen = slice(-(pixels[0] // _RUN) % stride, None, stride)
    weights = band.weights(pixels).reshape(len(band.shares.regions), -1, _RUN)[:, chosen]
    kept = weights.any(axis=(0, 2))
    rows = [read(pixels).reshape(-1, _RUN)[chosen][kept] for read in band.maps["T"].rows()]
    return np.array([*rows, *weights[:, kept]])


def _filters(
    band: _Band, response: np.ndarray, noise: np.ndarray, runs: list[np.ndarray]
) -> dict[int, np.ndarray]:
    """For each of the zoning regions that has any channel."""
    sample, found = np.concatenate(runs, axis=1), {}
    for region in set(band.zoning_regions):
        if own := list(band.shares.regions.channels[region]):
            seen = sample[len(response) + region].astype(float)
            found[region] = zones.difference_filters(sample[own], seen, response[own], noise[own])
    return found


def _measure_levels(band: _Band, out: StoredArray, pixels: Span, filters: dict[int, np.ndarray]) -> None:
    """Levels that come from different channels are counted from that of their noise, so that they join."""
    maps, zoning, channels = band.maps["T"], np.array(band.zoning_regions), band.shares.regions.channels

    def levels(region: int) -> np.ndarray:
        own = channels[region]
        values = (
            maps.span(pixels)
            if len(own) == maps.shape[0]
            else np.array([maps.span(pixels, row) for row in own])
        )
        return zones.brightness_and_colour(values, filters[region])

    if len(set(zoning)) == 1:
        out.put(pixels, levels(zoning[0]))
        return
    total, shares = np.zeros((2, pixels[1] - pixels[0]), np.float32), band.shares.span(pixels)
    for region in filters:
        if (share := shares[zoning == region].sum(axis=0)).any():
            total += share * (levels(region) - [[math.log(max(len(channels[region]) - 1, 1))], [0]])
    out.put(pixels, total)


def _sample_levels(band: _Band, levels: StoredArray, stride: int, pixels: Span) -> np.ndarray:
    """(3 + region, seen pixel): brightness, colour, the pixel's number, and its weights."""
    chosen = slice(-pixels[0] % stride, None, stride)
    sample = np.vstack(
        [levels.span(pixels)[:, chosen], np.arange(*pixels)[chosen], band.weights(pixels)[:, chosen]]
    )
    return sample[:, sample[3:].any(axis=0)]


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.hstack(parts)


def _zoning(division: zones.Division, samples: np.ndarray) -> zones.Zoning:
    return zones.Zoning.of(samples[:2], division)


def _sum_cells(
    band: _Band, levels: StoredArray, out: StoredArray, pixels: Span, zoning: zones.Zoning
) -> np.ndarray:
    out.put(pixels, places := zoning.places(levels.span(pixels)))
    maps = band.maps["T"].span(pixels)
    return np.array(
        [zones.cell_sums(maps, places, own, len(zoning.brightness)) for own in band.weights(pixels)]
    )


def _finish(
    targets: dict[str, StoredArray],
    band: Needlet,
    pattern: StoredArray,
    zoning: zones.Zoning,
    samples: np.ndarray,
    sums: np.ndarray,
) -> Summary:
    covariance, pixels = zones.unpacked(sums, len(band.channels))
    shares = zones.cell_shares(zoning.places(samples[:2].astype(np.float32)), len(zoning.brightness))
    where = containing_pixels(band.nside, samples[2].astype(np.int64), nside_of(pattern.shape[1]) or 1)
    variance = pattern[:][list(band.channels)][:, where].T
    # A trace of typical noise in each cell, in case the sample has missed it.
    relative = np.array(
        [(shares * own @ variance + 1e-3) / ((shares @ own)[..., None] + 1e-3) for own in samples[3:]]
    )
    for name, values in (
        Cells(covariance, band.noise * relative, band.modes * pixels / (12 * band.nside**2))._asdict().items()
    ):
        targets[name][:] = values
    return {"channels": list(band.channels), "brightness": zoning.brightness.tolist()}
