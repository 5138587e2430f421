"""Sums over each channel's seen pixels: 1 / variance by ring, the mean noise, the monopole and dipole."""

from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product, Summary
from daskmem.engine.tasks import task, total
from daskmem.engine.transforms import Writer
from daskmem.io.arrays import StoredArray
from daskmem.io.layout import whole
from daskmem.io.store import group
from daskmem.kernels.modes import Span
from daskmem.kernels.rings import directions, pixel_area, rings_of
from daskmem.stages.context import Context
from daskmem.stages.inputs.cut import is_filled, seen_array
from daskmem.stages.inputs.taper import taper_array
from daskmem.stages.job import ChannelModel

_OFFSET_TERMS = {"none": 0, "monopole": 1, "dipole": 4}


@dataclass(frozen=True)
class StoredChannel:
    """A channel as tasks read it. `seen` and `taper` are common to all channels, and None on a full sky."""

    nside: int
    sky: StoredArray
    weight: StoredArray | float
    seen: StoredArray | None
    taper: StoredArray | None
    offsets: tuple[float, ...]  # monopole, then dipole x, y, z
    tapered_mean: float  # of the map less its offsets; on a full sky 0, unless some field is local

    @classmethod
    def of(cls, context: Context, channel: ChannelModel) -> "StoredChannel":
        maps, rings = context[group("maps", channel.name)], context.get(group("rings", channel.name))
        return cls(
            channel.nside,
            maps["T"],
            maps["inverse_variance"] if channel.maps.noise else maps.summary["weight_scale"],
            seen_array(context, channel.nside),
            taper_array(context, channel.nside),
            tuple(rings.summary["offsets"]) if rings else channel.offsets,
            rings.summary["tapered_mean"] if rings else 0.0,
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

    def centred(self, pixels: Span) -> np.ndarray:
        """Less its mean, which the sum over pixels would spread to the other l; zero in the cut."""
        values = self.values(pixels) - self.tapered_mean
        return np.where(self.seen.span(pixels), values, 0) if self.seen else values

    def put_with_mean(self, write: Writer, modes: Span, alm: np.ndarray) -> None:
        """Write the alm of `centred` as those of the map."""
        if modes[0] == 0:
            alm = np.concatenate([alm[:1] + np.sqrt(4 * np.pi) * self.tapered_mean, alm[1:]])
        write(modes, alm)

    def tapered(self, pixels: Span) -> np.ndarray:
        """Without its mean: a foreground's can far exceed its rms, and would leak to every l."""
        assert self.taper
        return self.centred(pixels) * self.taper.span(pixels)

    def inverse_variance(self, pixels: Span) -> np.ndarray:
        """Before any cut."""
        if isinstance(self.weight, StoredArray):
            return self.weight.span(pixels)
        return np.full(pixels[1] - pixels[0], self.weight)


def _templates(nside: int, pixels: Span, terms: int) -> np.ndarray:
    ones = np.ones((pixels[1] - pixels[0], 1))
    return ones if terms == 1 else np.hstack([ones, directions(nside, pixels)])


def ring_sums(context: Context) -> list[Product]:
    """rings/<channel>: inverse_variance (ring). A cut pixel counts as 0, or if it is filled, as the mean."""
    terms = _OFFSET_TERMS[context.job.subtract]
    return [
        Product(
            group("rings", channel.name),
            _ring_sums,
            StoredChannel.of(context, channel),
            terms,
            is_filled(context),
            bool(context.job.local),
        )
        for channel in context.job.channels
    ]


def _ring_sums(draft: Draft, channel: StoredChannel, terms: int, filled: bool, with_mean: bool) -> Delayed:
    target = draft.array("inverse_variance", whole(ring=4 * channel.nside - 1))
    chunks = draft.plan.pixel_spans(channel.nside)
    noise = total([task(_sum_noise, channel, pixels) for pixels in chunks])
    normal = total([task(_sum_offsets, channel, terms, pixels) for pixels in chunks]) if terms else None
    tapered = (
        total([task(_sum_tapered, channel, terms, pixels) for pixels in chunks])
        if channel.taper or with_mean
        else None
    )
    return task(_finish, channel, target, filled, noise=noise, normal=normal, tapered=tapered)


def _sum_noise(channel: StoredChannel, pixels: Span) -> np.ndarray:
    """1 / variance and cut pixels by ring; then sums of t^2, t^4, t^2 variance and its square (t: taper)."""
    weight, rings = channel.inverse_variance(pixels).astype(float), rings_of(channel.nside)
    if channel.taper:
        square = channel.taper.span(pixels) ** 2
        noise = square / np.where(square > 0, weight, 1)
        weight *= square > 0
        area, cut = [square.sum(), square @ square], rings.sums(square == 0, pixels[0])
    else:
        noise, area, cut = 1 / weight, [len(weight)] * 2, np.zeros(len(rings))
    return np.concatenate([rings.sums(weight, pixels[0]), cut, area, [noise.sum(), noise @ noise]])


def _sum_offsets(channel: StoredChannel, terms: int, pixels: Span) -> np.ndarray:
    """The normal equations of an unweighted fit, with the right-hand side as a last column."""
    seen = channel.seen.span(pixels) if channel.seen else slice(None)
    templates = _templates(channel.nside, pixels, terms)[seen]
    return np.column_stack([templates.T @ templates, channel.values(pixels)[seen] @ templates])


def _sum_tapered(channel: StoredChannel, terms: int, pixels: Span) -> np.ndarray:
    """The sums of the taper times the map, and times each offset's template, of which the first is 1."""
    if not channel.taper and not terms:
        return np.array([channel.values(pixels).sum(dtype=float), pixels[1] - pixels[0]])
    taper = channel.taper.span(pixels) if channel.taper else np.ones(pixels[1] - pixels[0])
    templates = _templates(channel.nside, pixels, max(terms, 1))
    return np.append(taper @ np.where(taper > 0, channel.values(pixels), 0), taper @ templates)


def _finish(
    channel: StoredChannel,
    target: StoredArray,
    filled: bool,
    noise: np.ndarray,
    normal: np.ndarray | None,
    tapered: np.ndarray | None,
) -> Summary:
    offsets = np.zeros(0) if normal is None else np.linalg.lstsq(normal[:, :-1], normal[:, -1])[0]
    mean = 0 if tapered is None else (tapered[0] - tapered[1:][: len(offsets)] @ offsets) / tapered[1]
    nside, (seen, cut) = channel.nside, noise[:-4].reshape(2, -1)
    target[:] = seen + filled * cut * seen.sum() / (12 * nside**2 - cut.sum())
    square, fourth, variance, variance_square = (noise[-4:] / (12 * nside**2)).tolist()
    return {
        "noise_power": pixel_area(nside) * variance / square,
        "unevenness": variance_square / fourth * (square / variance) ** 2,
        "taper_square": square,
        "effective_sky_fraction": square**2 / fourth,
        "offsets": [float(a + b) for a, b in zip_longest(offsets, channel.offsets, fillvalue=0)],
        "tapered_mean": float(mean),
    }


def ring_summaries(context: Context, name: str) -> np.ndarray:
    """One entry (channel) of these products' summaries."""
    return np.array([rings.summary[name] for rings in context.by_channel("rings")])


def noise_power(context: Context) -> np.ndarray:
    """N (l, channel)."""
    return ring_summaries(context, "noise_power") * context.job.noise_transfer
