"""Each region's share of every pixel, in a band of l. The coarser the band, the softer the regions' edges."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, barrier, synthesis, task
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.local.needlets import Needlet
from daskmem.kernels.sphere.modes import Span
from daskmem.kernels.sphere.regions import noise_factor, presence, region_shares
from daskmem.kernels.sphere.rings import pixel_area
from daskmem.sky.beams import gaussian_beam
from daskmem.stages.channels.ring_sums import ring_summaries
from daskmem.stages.footprint.cut import footprint, footprint_alm
from daskmem.stages.footprint.own import group_alm, group_footprints
from daskmem.stages.footprint.regions import Regions, regions_of
from daskmem.stages.ingest.noise_maps import noise_patterns
from daskmem.stages.noise.pattern import coarse_noise
from daskmem.stages.regrid import at_centres
from daskmem.stages.stage import Condition, Context, Fitting, View, holds, stage, view

_EDGE = 7  # the FWHM in radians over which an edge reaches into a band, times the band's highest l


@dataclass(frozen=True)
class Shares:
    """The `regions`, and their shares (region, pixel) on one grid. A lone region needs none."""

    regions: Regions
    stored: StoredArray | None

    def span(self, pixels: Span) -> np.ndarray:
        return self.stored.span(pixels) if self.stored else np.ones((1, pixels[1] - pixels[0]), np.float32)

    def presence(self, channels: Sequence[int], nside: int, pixels: Span) -> np.ndarray:
        """(these channels, pixel) on any grid: 1 where one serves in full, and 0 where it has no data."""
        assert self.stored
        members = np.array(
            [[channel in own for own in self.regions.channels] for channel in channels], np.float32
        )
        return members @ at_centres(self.stored, nside, pixels)

    def noise_factors(self, channels: Sequence[int], nside: int, pixels: Span) -> np.ndarray | None:
        """The same as factors on their noise, unless all serve everywhere."""
        return noise_factor(self.presence(channels, nside, pixels)) if self.stored else None

    def each(self, pixels: Span) -> Iterator[tuple[int, Any, Any]]:
        """For each region among these pixels: its number, an index of its pixels, and its shares."""
        if not self.stored:
            yield 0, slice(None), np.float32(1)
            return
        for region, shares in enumerate(self.stored.span(pixels)):
            if count := np.count_nonzero(shares):
                where = slice(None) if 4 * count > len(shares) else np.flatnonzero(shares)
                yield region, where, shares[where]


def shares_in(bands: View[list[Needlet]], path: str, when: Condition) -> View[Shares]:
    """Declare the shares in these `bands`, for the jobs that have them. The view takes a band's number."""

    @stage("shares", path, bands, _band_inputs, when=lambda job: job.has_regions and holds(when, job))
    def stored(context: Fitting) -> list[Product]:
        """T (region, pixel)."""
        numbered = reversed(list(enumerate(bands(context))))
        return [context.product(j, _shares, *_band_inputs(context, band)) for j, band in numbered]

    @view(stored, regions_of)
    def shares(context: Context, number: int) -> Shares:
        return Shares(regions_of(context), stored(context, number)["T"] if context.has(stored) else None)

    return shares


class _Depth(NamedTuple):
    """Where a survey is v times as noisy as usual, the best share for it is 1 / (1 + (v - 1) rho)."""

    pattern: StoredArray  # (pixel), of the variance
    scale: float  # from that to v
    rho: float  # its usual variance, over the sum of that and its guides'

    def share(self, nside: int, pixels: Span) -> np.ndarray:
        return 1 / (1 + self.rho * np.maximum(self.scale * at_centres(self.pattern, nside, pixels) - 1, 0))


class _Group(NamedTuple):
    size: int  # its channels in the band
    mask_alm: StoredArray | None  # unless it sees all that is separated
    depth: _Depth | None


@view(coarse_noise, ring_summaries, noise_patterns)
def _depth(context: Fitting, band: Needlet, group: tuple[int, ...]) -> _Depth | None:
    job = context.job
    precision = dict(zip(band.channels, job.cmb_mixing[list(band.channels)] ** 2 / band.noise, strict=True))
    best = max(group, key=lambda channel: precision.get(channel, 0))
    survey = next(own for own in job.coverage.surveys if best in own.channels)
    if not (survey.guides and best in precision and (patterns := noise_patterns(context, [best]))):
        return None
    own, guides = (
        sum(precision.get(c, 0) for c in channels) for channels in (survey.channels, survey.guides)
    )
    typical = ring_summaries(context, "noise_power")[best] / pixel_area(job.channels[best].nside)
    return _Depth(coarse_noise(context)["T"].at(best), typical * patterns[0].good, guides / (own + guides))


@view(group_footprints, group_alm, footprint, footprint_alm, regions_of, _depth)
def _band_inputs(context: Fitting, band: Needlet) -> tuple[Any, ...]:
    job, whole = context.job, footprint(context).fraction
    partial_groups = {number for number, sky in group_footprints(context).items() if sky.fraction < whole}
    groups = []
    for number, group in enumerate(job.coverage.groups):
        size = len({*group} & {*band.channels})
        mask = group_alm(context)[number] if size and number in partial_groups else None
        groups.append(_Group(size, mask, _depth(context, band, group)))
    members = np.array(
        [[own[0] in channels for own in job.coverage.groups] for channels in regions_of(context).channels]
    )
    sky = footprint_alm(context) if context.has(footprint_alm) else None
    return groups, members, sky, job.lmax, band.top, band.nside


def edge_window(top: int) -> np.ndarray:
    """(l). Softens a mask over the distance that its edge reaches into a band which ends at `top`."""
    return gaussian_beam(60 * np.degrees(_EDGE / top), top)


def _shares(
    draft: Draft,
    groups: list[_Group],
    members: np.ndarray,
    sky: StoredArray | None,
    lmax: int,
    top: int,
    nside: int,
) -> Delayed:
    masks = [own for own in (*(group.mask_alm for group in groups), sky) if own]
    smoothed = draft.scratch(draft.plan.map_layout(nside, np.float32, mask=max(len(masks), 1)))
    window = edge_window(top)
    ready = barrier(
        [
            synthesis(draft, own.span, lmax, window, nside, partial(smoothed.put, row=row), single=True)
            for row, own in enumerate(masks)
        ]
    )
    out = draft.array("T", draft.plan.map_layout(nside, np.float32, region=len(members)))
    fixed = groups, members, smoothed, bool(sky), nside, out
    written = [task(_write, *fixed, pixels, after=ready) for pixels in draft.plan.pixel_spans(nside)]
    return task(StoredArray.clear, smoothed, after=written)


def _write(
    groups: list[_Group],
    members: np.ndarray,
    smoothed: StoredArray,
    is_cut: bool,
    nside: int,
    out: StoredArray,
    pixels: Span,
) -> None:
    """The rows of `smoothed` are the groups' masks, and last that of the whole cut sky."""
    sky, masks = smoothed.span(pixels, smoothed.shape[0] - 1) if is_cut else 1.0, iter(smoothed.rows())
    presences = np.empty((len(groups), pixels[1] - pixels[0]), np.float32)
    for row, group in zip(presences, groups, strict=True):
        row[:] = presence(next(masks)(pixels), sky) if group.mask_alm else group.size > 0
        if group.depth and row.any():
            row *= group.depth.share(nside, pixels)
    out.put(pixels, region_shares(presences, members, np.array([group.size for group in groups])))
