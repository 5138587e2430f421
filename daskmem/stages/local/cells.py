"""A band's cells: where they are, and the channels' covariance and noise in each."""

from collections.abc import Callable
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
from daskmem.stages.stage import Context

_RUN, _RUNS = 16, 4000  # the faint sky is found from runs of neighbouring pixels
_SAMPLE = 100_000  # seen pixels, for the zones' limits and the cells' noise
_SMOOTH_TOP = 0.55  # of the band's highest l: the smoothing leaves 7% there
FAINTEST = slice(-2, None)  # of the zones

CELL_NEEDS = footprint, coarse_noise


def cells_product(
    context: Context, name: object, maps: Sealed, band: Needlet, mixing: np.ndarray, division: zones.Division
) -> Product:
    """places (2, pixel), each one's zone and tint; and the covariance, noise and modes of each cell."""
    inputs = maps, band, mixing[list(band.channels)], division, footprint(context).fraction
    return context.product(name, _cells, *inputs, coarse_noise(context)["T"])


def read_cells(product: Sealed) -> Cells:
    return Cells(*(product[name][:] for name in Cells._fields))


def faint_cells(product: Sealed) -> Cells:
    """Those of the faintest zones, along one axis. They overlap, so they have half their sum of modes."""
    return Cells(*(values[FAINTEST].reshape(-1, *values.shape[2:]) for values in read_cells(product)))


def _cells(
    draft: Draft,
    maps: Sealed,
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
    filters = task(_filters, response, band.noise, runs=runs)
    measured, smoothed = barrier(each(_measure_levels, maps["T"], raw, filters=filters)), []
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
    layouts = {
        "covariance": whole(zone=count, tint=2, channel=channels, other_channel=channels),
        "noise": whole(zone=count, tint=2, channel=channels),
        "modes": whole(zone=count, tint=2),
    }
    targets = {name: draft.array(name, layout) for name, layout in layouts.items()}
    return task(_finish, targets, band, pattern, zoning=zoning, samples=samples, sums=sums)


def _seen(maps: Sealed, pixels: Span) -> np.ndarray:
    return maps["seen"].span(pixels) if "seen" in maps.arrays else np.ones(pixels[1] - pixels[0], np.float32)


def _sample_runs(maps: Sealed, stride: int, pixels: Span) -> np.ndarray:
    """(channel + 1, run, pixel), of which the last row has the weights. Runs in the cut are left out."""
    chosen = slice(-(pixels[0] // _RUN) % stride, None, stride)
    seen = _seen(maps, pixels).reshape(-1, _RUN)[chosen]
    kept = seen.any(axis=1)
    rows = [maps["T"].span(pixels, row).reshape(-1, _RUN)[chosen][kept] for row in range(maps["T"].shape[0])]
    return np.array([*rows, seen[kept]])


def _filters(response: np.ndarray, noise: np.ndarray, runs: list[np.ndarray]) -> np.ndarray:
    sample = np.concatenate(runs, axis=1)
    return zones.difference_filters(sample[:-1], sample[-1].astype(float), response, noise)


def _measure_levels(maps: StoredArray, out: StoredArray, pixels: Span, filters: np.ndarray) -> None:
    out.put(pixels, zones.brightness_and_colour(maps.span(pixels), filters))


def _sample_levels(maps: Sealed, levels: StoredArray, stride: int, pixels: Span) -> np.ndarray:
    """(4, seen pixel): brightness, colour, weight, and the pixel's number."""
    chosen = slice(-pixels[0] % stride, None, stride)
    sample = np.vstack(
        [levels.span(pixels)[:, chosen], _seen(maps, pixels)[chosen], np.arange(*pixels)[chosen]]
    )
    return sample[:, sample[2] > 0]


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.hstack(parts)


def _zoning(division: zones.Division, samples: np.ndarray) -> zones.Zoning:
    return zones.Zoning.of(samples[:2], division)


def _sum_cells(
    maps: Sealed, levels: StoredArray, out: StoredArray, pixels: Span, zoning: zones.Zoning
) -> np.ndarray:
    out.put(pixels, places := zoning.places(levels.span(pixels)))
    return zones.cell_sums(maps["T"].span(pixels), places, _seen(maps, pixels), len(zoning.brightness))


def _finish(
    targets: dict[str, StoredArray],
    band: Needlet,
    pattern: StoredArray,
    zoning: zones.Zoning,
    samples: np.ndarray,
    sums: np.ndarray,
) -> Summary:
    covariance, pixels = zones.unpacked(sums, len(band.channels))
    shares = zones.cell_shares(zoning.places(samples[:2].astype(np.float32)), len(sums)) * samples[2]
    where = containing_pixels(band.nside, samples[3].astype(np.int64), nside_of(pattern.shape[1]) or 1)
    # A trace of typical noise in each cell, in case the sample has missed it.
    relative = (shares @ pattern[:][list(band.channels)][:, where].T + 1e-3) / (
        shares.sum(axis=2, keepdims=True) + 1e-3
    )
    for name, values in (
        Cells(covariance, band.noise * relative, band.modes * pixels / (12 * band.nside**2))._asdict().items()
    ):
        targets[name][:] = values
    return {"channels": list(band.channels), "brightness": zoning.brightness.tolist()}
