"""A channel's stored maps, as tasks read them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Sealed, Summary
from daskmem.engine.streaming import Reader, Writer
from daskmem.engine.transforms import analysis
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.reading import group
from daskmem.kernels.sphere.modes import Span
from daskmem.kernels.sphere.rings import directions
from daskmem.kernels.sphere.spin import leading
from daskmem.stages.context import Context
from daskmem.stages.footprint.cut import seen_array
from daskmem.stages.job import ChannelModel
from daskmem.stages.spectra.tapers import taper_of


@dataclass(frozen=True)
class StoredChannel:
    """A channel as tasks read it. `seen` and `taper` are common to all channels, and None on a full sky."""

    nside: int
    spin: int
    top: int  # the highest l that is taken from it
    single: bool
    sky: StoredArray | None  # None for zeros
    weight: StoredArray | float
    anisotropy: StoredArray | None
    seen: StoredArray | None
    taper: Sealed | None
    offsets: tuple[float, ...]  # monopole, then dipole x, y, z
    tapered_mean: float  # of the map less its offsets; on a full sky 0, unless some field is local

    @classmethod
    def of(cls, context: Context, channel: ChannelModel) -> "StoredChannel":
        maps, rings = context[group("maps", channel.name)], context.get(group("rings", channel.name))
        noise = context.get(group("split_variance", channel.name)) or maps
        return cls(
            channel.nside,
            context.job.spin,
            channel.top,
            channel.single,
            maps["T"],
            noise.arrays.get("inverse_variance") or maps.summary["weight_scale"],
            maps.arrays.get("anisotropy"),
            seen_array(context, channel.nside),
            taper_of(context, channel.nside),
            tuple(rings.summary["offsets"]) if rings else channel.offsets,
            rings.summary["tapered_mean"] if rings else 0.0,
        )

    def with_sky(self, sky: StoredArray | None, levels: Summary | None = None) -> "StoredChannel":
        """Another map under the same cut and weights. `levels` are its own, as levels.py finds them."""
        offsets, mean = (levels["offsets"], levels["tapered_mean"]) if levels else ((), 0.0)
        return replace(self, sky=sky, offsets=tuple(offsets), tapered_mean=mean)

    def values(self, pixels: Span) -> np.ndarray:
        """The map less its offsets; NaN where the channel itself is cut."""
        values = self.sky.span(pixels) if self.sky else np.zeros((*leading(self.spin), pixels[1] - pixels[0]))
        return (
            values - offset_templates(self.nside, pixels, len(self.offsets)) @ self.offsets
            if self.offsets
            else values
        )

    def zero_filled(self, pixels: Span) -> np.ndarray:
        values = self.values(pixels)
        return np.where(self.seen.span(pixels), values, 0) if self.seen else values

    def centred(self, pixels: Span) -> np.ndarray:
        """Less its mean, which the sum over pixels would spread to the other l; zero in the cut."""
        values = self.values(pixels) - self.tapered_mean
        return np.where(self.seen.span(pixels), values, 0) if self.seen else values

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

    def inverse_variance(self, pixels: Span) -> np.ndarray:
        """Before any cut."""
        if isinstance(self.weight, StoredArray):
            return self.weight.span(pixels)
        return np.full(pixels[1] - pixels[0], self.weight)


def offset_templates(nside: int, pixels: Span, terms: int) -> np.ndarray:
    ones = np.ones((pixels[1] - pixels[0], 1))
    return ones if terms == 1 else np.hstack([ones, directions(nside, pixels)])
