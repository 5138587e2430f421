"""A channel's stored maps, as tasks read them."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Reader, Summary, Writer, analysis
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span
from daskmem.kernels.sphere.rings import directions
from daskmem.kernels.sphere.spin import leading
from daskmem.stages.footprint.cut import channel_footprint
from daskmem.stages.footprint.footprint import Footprint
from daskmem.stages.ingest.blocks import has_value
from daskmem.stages.ingest.maps import stored_maps
from daskmem.stages.ingest.noise_maps import noise_map
from daskmem.stages.job import ChannelInput
from daskmem.stages.spectra.cut_tapers import channel_taper
from daskmem.stages.spectra.taper import Taper
from daskmem.stages.stage import Context, view


@dataclass(frozen=True)
class StoredChannel:
    """One map of a channel, with that channel's noise and the footprint on its grid."""

    nside: int
    spin: int
    top: int  # the highest l that is taken from it
    single: bool
    sky: StoredArray | None  # None for zeros
    weight: StoredArray | float
    anisotropy: StoredArray | None
    footprint: Footprint
    taper: Taper
    offsets: tuple[float, ...]  # monopole, then dipole x, y, z
    angle: float  # in radians, by which Q and U are turned back
    tapered_mean: float = 0.0  # of the map less its offsets, if the job sets means aside

    def with_sky(self, sky: StoredArray | None, levels: Summary | None = None) -> "StoredChannel":
        """Another map under the same cut and weights. `levels` are its own, as levels.py finds them."""
        offsets, mean = (levels["offsets"], levels["tapered_mean"]) if levels else ((), 0.0)
        return replace(self, sky=sky, offsets=tuple(offsets), tapered_mean=mean)

    def values(self, pixels: Span) -> np.ndarray:
        """The map less its offsets; NaN where the channel itself is cut."""
        values = self.sky.span(pixels) if self.sky else np.zeros((*leading(self.spin), pixels[1] - pixels[0]))
        if self.angle:
            cosine, sine = math.cos(2 * self.angle), math.sin(2 * self.angle)
            return np.array([cosine * values[0] + sine * values[1], cosine * values[1] - sine * values[0]])
        return (
            values - offset_templates(self.nside, pixels, len(self.offsets)) @ self.offsets
            if self.offsets
            else values
        )

    def observed(self, pixels: Span) -> np.ndarray:
        """Where this channel has data, which may be more than its footprint."""
        if self.sky and self.footprint.fraction < 1:
            return has_value(self.sky.span(pixels))
        return self.footprint.seen(pixels)

    def zero_filled(self, pixels: Span) -> np.ndarray:
        return self.footprint.zeroed(self.values(pixels), pixels)

    def centred(self, pixels: Span) -> np.ndarray:
        """Less its mean, which the sum over pixels would spread to the other l; zero in the cut."""
        return self.footprint.zeroed(self.values(pixels) - self.tapered_mean, pixels)

    def put_with_mean(self, write: Writer, modes: Span, alm: np.ndarray) -> None:
        """Write the alm of `centred` as those of the map."""
        if modes[0] == 0 and self.tapered_mean:
            alm = np.concatenate([alm[:1] + np.sqrt(4 * np.pi) * self.tapered_mean, alm[1:]])
        write(modes, alm)

    def analysis(
        self, draft: Draft, read: Reader, lmax: int, write: Writer, after: Any = None, single: bool = False
    ) -> Delayed:
        """Of a map on this channel's grid, as far in l as the channel counts."""
        return analysis(
            draft, read, self.nside, lmax, write, after, single or self.single, self.spin, self.top
        )

    def transform(self, draft: Draft, lmax: int, write: Writer, centred: bool, single: bool) -> Delayed:
        """Its own alm, with the cut set to zero, or if `centred` to the mean."""
        read = self.centred if centred else self.zero_filled
        return self.analysis(
            draft, read, lmax, partial(self.put_with_mean, write) if centred else write, None, single
        )

    def inverse_variance(self, pixels: Span) -> np.ndarray:
        """Before any cut."""
        if isinstance(self.weight, StoredArray):
            return self.weight.span(pixels)
        return np.full(pixels[1] - pixels[0], self.weight)


@view(stored_maps, noise_map, channel_footprint, channel_taper)
def stored_channels(context: Context) -> list[StoredChannel]:
    """The data, with only the offsets that were known beforehand."""

    def stored(number: int, c: ChannelInput) -> StoredChannel:
        maps, noise = stored_maps(context, c.name), noise_map(context, c.name).arrays.get("inverse_variance")
        arrays = maps["T"], noise or maps.summary["weight_scale"], maps.arrays.get("anisotropy")
        sky = channel_footprint(context, number), channel_taper(context, number)
        return StoredChannel(c.nside, context.job.spin, c.top, c.single, *arrays, *sky, c.offsets, c.angle)

    return [stored(*numbered) for numbered in enumerate(context.job.channels)]


def offset_templates(nside: int, pixels: Span, terms: int) -> np.ndarray:
    ones = np.ones((pixels[1] - pixels[0], 1))
    return ones if terms == 1 else np.hstack([ones, directions(nside, pixels)])
