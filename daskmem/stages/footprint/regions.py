"""The regions of a run: each is the sky that one set of channels sees."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Summary, task, total
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.coverage import MOST_REGIONS, Channels
from daskmem.stages.footprint.cut import footprint
from daskmem.stages.footprint.footprint import Footprint
from daskmem.stages.footprint.own import own_footprint
from daskmem.stages.stage import Context, stage, view

_CENSUS_NSIDE, _MAP_NSIDE = 512, 64  # at most
_WIDER = 1.3  # times a region's sky, that another's channels must see before they lend it their weights
_LEAST_LENDERS = 3


@stage("cut", "coverage/regions", own_footprint, footprint, when="has_regions")
def stored_regions(context: Context) -> list[Product]:
    """groups (group, pixel), a coarse map of each footprint. The summary has the `regions`, widest first."""
    job = context.job
    skies = [own_footprint(context, group[0]) for group in job.coverage.groups]
    nside = min(job.input_nsides[-1], _CENSUS_NSIDE)
    return [context.product("", _census, skies, footprint(context), job.coverage.groups, nside)]


def _census(
    draft: Draft, skies: list[Footprint], sky: Footprint, groups: tuple[Channels, ...], nside: int
) -> Delayed:
    coarse = min(nside, _MAP_NSIDE)
    out = draft.array("groups", whole(bool, group=len(groups), pixel=12 * coarse**2))
    counts = total([task(_count, skies, sky, nside, pixels) for pixels in draft.plan.pixel_spans(nside)])
    return task(_widest, groups, counts=counts, after=task(_draw, skies, coarse, out))


def _count(skies: list[Footprint], sky: Footprint, nside: int, pixels: Span) -> Counter[int]:
    """The pixels that each set of groups sees. A set is the bits of an integer."""
    sets = np.sum(
        [own.centres_seen(nside, pixels).astype(np.int64) << i for i, own in enumerate(skies)], axis=0
    )
    found, counts = np.unique(sets[sky.centres_seen(nside, pixels) & (sets > 0)], return_counts=True)
    return Counter(dict(zip(found.tolist(), counts.tolist(), strict=True)))


def _draw(skies: list[Footprint], nside: int, out: StoredArray) -> None:
    out[:] = np.array([own.centres_seen(nside, (0, 12 * nside**2)) for own in skies])


def _widest(groups: tuple[Channels, ...], counts: Counter[int]) -> Summary:
    """Every group is in some region, however small its footprint."""
    ranked = sorted(counts, key=lambda bits: (-counts[bits], bits)) or [2 ** len(groups) - 1]
    needed = {next((bits for bits in ranked if bits >> i & 1), ranked[0]) for i in range(len(groups))}
    chosen = sorted(sorted(ranked, key=lambda bits: bits not in needed)[:MOST_REGIONS], key=ranked.index)
    whole_count = sum(counts[bits] for bits in chosen)
    return {
        "regions": [
            {
                "channels": sorted(c for i, group in enumerate(groups) if bits >> i & 1 for c in group),
                "share": counts[bits] / whole_count if whole_count else 1.0,
            }
            for bits in chosen
        ]
    }


@dataclass(frozen=True)
class Regions:
    """The `channels` of each region, and its share of the seen sky. With common coverage there is one."""

    channels: tuple[Channels, ...]
    shares: tuple[float, ...]

    def __len__(self) -> int:
        return len(self.channels)

    @property
    def axis(self) -> dict[str, int]:
        """The first axis of a stored array by region. A lone region has none."""
        return {"region": len(self)} if len(self) > 1 else {}

    def by_region(self, values: np.ndarray) -> np.ndarray:
        """The `values` of such an array, always with that axis."""
        return values if len(self) > 1 else values[None]

    def members(self, count: int) -> np.ndarray:
        """(region, channel): which of so many channels see each."""
        return np.array([np.isin(np.arange(count), own) for own in self.channels])

    def among(self, channels: Channels) -> "Regions":
        """With only these channels, which are known by their places in that list."""
        places = (tuple(i for i, c in enumerate(channels) if c in own) for own in self.channels)
        return Regions(tuple(places), self.shares)

    @property
    def sees(self) -> np.ndarray:
        """(region, other): whether all of a region's channels see the other one too."""
        return np.array([[{*own} <= {*other} for other in self.channels] for own in self.channels])

    def lender(self, region: int) -> int | None:
        """The region with the most of this one's channels, of those whose channels see far more sky."""
        areas = (sees := self.sees) @ self.shares
        wider = np.flatnonzero(sees[:, region] & (areas > _WIDER * areas[region])).tolist()
        able = [own for own in wider if len(self.channels[own]) >= _LEAST_LENDERS]
        return max(able, key=lambda own: len(self.channels[own]), default=None)

    def first_lender(self, region: int) -> int:
        """At the end of the chain of lenders. Of regions with the same channels, it is the first."""
        lender = self.lender(region)
        return self.channels.index(self.channels[region]) if lender is None else self.first_lender(lender)

    def widest_with(self, channels: Channels) -> int:
        """The widest of the regions that have the most of these channels."""
        return max(range(len(self)), key=lambda region: len({*channels} & {*self.channels[region]}))


@view(stored_regions)
def regions_of(context: Context) -> Regions:
    if not context.has(stored_regions):
        return Regions((tuple(range(len(context.job.channels))),), (1.0,))
    found = stored_regions(context).summary["regions"]
    return Regions(tuple(tuple(own["channels"]) for own in found), tuple(own["share"] for own in found))


@view(regions_of)
def survey_regions(context: Context) -> list[int]:
    """The widest region, and the widest of each survey. Together they have every channel."""
    regions = regions_of(context)
    return sorted({0, *(regions.widest_with(survey.channels) for survey in context.job.coverage.surveys)})
