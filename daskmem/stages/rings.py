"""Sums over each channel's seen pixels: 1 / variance by ring, the mean noise, the monopole and dipole."""

from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from daskmem.io.arrays import StoredArray
from daskmem.io.store import group
from daskmem.kernels.modes import Span
from daskmem.kernels.rings import directions, rings_of
from daskmem.stages.cut import cut_key, seen_array
from daskmem.stages.graph import Context, Product, Summary, digest, task, total, whole
from daskmem.stages.job import ChannelModel

_OFFSET_TERMS = {"none": 0, "monopole": 1, "dipole": 4}


@dataclass(frozen=True)
class StoredChannel:
    """A channel as tasks read it. Without `seen`, only its own cut applies."""

    nside: int
    sky: StoredArray
    weight: StoredArray | float
    seen: StoredArray | None
    offsets: tuple[float, ...] = ()  # monopole, then dipole x, y, z

    @classmethod
    def of(cls, context: Context, channel: ChannelModel, common_cut: bool = True) -> "StoredChannel":
        path, rings = group("maps", channel.name), context.records.get(group("rings", channel.name))
        uniform = context.summary(path)["weight_scale"]
        return cls(
            channel.nside,
            context.store.array(path),
            context.store.array(path, "inverse_variance") if channel.maps.noise else uniform,
            seen_array(context, channel.nside) if common_cut else None,
            tuple(rings.summary["offsets"]) if rings else (),
        )

    def values(self, pixels: Span) -> np.ndarray:
        """The map less its offsets; NaN where the channel itself is cut."""
        values = self.sky.span(pixels)
        return (
            values - _templates(self.nside, pixels, len(self.offsets)) @ self.offsets
            if self.offsets
            else values
        )

    def zero_filled(self, pixels: Span) -> np.ndarray:
        values = self.values(pixels)
        return np.where(self.seen.span(pixels), values, 0) if self.seen else values

    def inverse_variance(self, pixels: Span) -> np.ndarray:
        """Before any cut."""
        if isinstance(self.weight, StoredArray):
            return self.weight.span(pixels)
        return np.full(pixels[1] - pixels[0], self.weight)


def _templates(nside: int, pixels: Span, terms: int) -> np.ndarray:
    ones = np.ones((pixels[1] - pixels[0], 1))
    return ones if terms == 1 else np.hstack([ones, directions(nside, pixels)])


def ring_sums(context: Context) -> list[Product]:
    """rings/<channel>: inverse_variance (ring)."""
    return [_ring_sums(context, channel) for channel in context.job.channels]


def _ring_sums(context: Context, channel: ChannelModel) -> Product:
    path, terms = group("rings", channel.name), _OFFSET_TERMS[context.job.subtract]
    stored, target = StoredChannel.of(context, channel), context.store.array(path, "inverse_variance")

    def build(ready: Delayed) -> Delayed:
        chunks = context.pixel_spans(channel.nside)
        noise = total([task(_sum_noise, stored, pixels) for pixels in chunks])
        normal = total([task(_sum_offsets, stored, terms, pixels) for pixels in chunks]) if terms else None
        return task(_finish, channel.nside, target, noise=noise, normal=normal, after=ready)

    key = digest(context.key(group("maps", channel.name)), cut_key(context), terms)
    return Product(path, key, {"inverse_variance": whole(ring=4 * channel.nside - 1)}, build)


def _sum_noise(channel: StoredChannel, pixels: Span) -> np.ndarray:
    """1 / variance by ring, followed by the sums of 1, variance and variance^2."""
    weight = channel.inverse_variance(pixels).astype(float)
    seen = channel.seen.span(pixels) if channel.seen else slice(None)
    variance = 1 / weight[seen]
    by_ring = rings_of(channel.nside).sums(weight * seen if channel.seen else weight, pixels[0])
    return np.append(by_ring, [len(variance), variance.sum(), variance @ variance])


def _sum_offsets(channel: StoredChannel, terms: int, pixels: Span) -> np.ndarray:
    """The normal equations of an unweighted fit, with the right-hand side as a last column."""
    seen = channel.seen.span(pixels) if channel.seen else slice(None)
    templates = _templates(channel.nside, pixels, terms)[seen]
    return np.column_stack([templates.T @ templates, channel.sky.span(pixels)[seen] @ templates])


def _finish(nside: int, target: StoredArray, noise: np.ndarray, normal: np.ndarray | None) -> Summary:
    by_ring, (count, variance, square) = noise[:-3], noise[-3:]
    target[:] = by_ring
    return {
        "noise_power": float(np.pi / (3 * nside**2) * variance / count),
        "unevenness": float(square * count / variance**2),
        "offsets": [] if normal is None else np.linalg.lstsq(normal[:, :-1], normal[:, -1])[0].tolist(),
    }


def white_noise(context: Context, name: str = "noise_power") -> np.ndarray:
    """One entry (channel) of these products' summaries."""
    return np.array([context.summary(group("rings", channel.name))[name] for channel in context.job.channels])
