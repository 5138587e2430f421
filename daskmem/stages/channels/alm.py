"""The channels' alm."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product
from daskmem.engine.streaming import Reader, Writer
from daskmem.io.store.reading import group
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.channels.stored import StoredChannel
from daskmem.stages.context import Context
from daskmem.stages.footprint.cut import is_filled
from daskmem.stages.spectra.pure_b import tapered_analysis, with_taper


def channel_alm(context: Context) -> list[Product]:
    """alm/<channel>: T (mode), of the map with the cut set to zero, or for local fields to the mean.

    Not if the cut is filled. For a model's spectra on a cut sky, tapered_alm/<channel>.
    """
    products, job = [], context.job
    for channel in sorted(job.channels, key=lambda channel: -channel.top):  # the longest first
        stored = StoredChannel.of(context, channel)
        path, tapered = (group(parent, channel.name) for parent in ("alm", "tapered_alm"))
        if not is_filled(context):
            products.append(Product(path, _channel_alm, stored, job.lmax, bool(job.local), job.single))
        if stored.taper and job.has_model:
            products.append(Product(tapered, tapered_recipe, stored, job.lmax))
    return products


def tapered_recipe(draft: Draft, channel: StoredChannel, lmax: int) -> Delayed:
    """T (mode), without the map's mean: a foreground's can far exceed its rms, and would leak to every l."""
    assert channel.taper
    out = draft.array("T", draft.plan.mode_layout(lmax, spin=channel.spin))
    if channel.spin:
        return tapered_analysis(
            draft, channel.centred, channel.taper, channel.nside, lmax, out.put, top=channel.top
        )
    return channel.analysis(draft, partial(with_taper, channel.centred, channel.taper), lmax, out.put)


def _channel_alm(draft: Draft, channel: StoredChannel, lmax: int, centred: bool, single: bool) -> Delayed:
    out = draft.array("T", draft.plan.mode_layout(lmax, spin=channel.spin))
    return transform(draft, channel, lmax, out.put, centred, single)


def transform(
    draft: Draft, channel: StoredChannel, lmax: int, write: Writer, centred: bool, single: bool
) -> Delayed:
    """With the cut set to zero, or if `centred` to the mean."""
    if centred:
        return channel.analysis(
            draft, channel.centred, lmax, partial(channel.put_with_mean, write), None, single
        )
    return channel.analysis(draft, channel.zero_filled, lmax, write, None, single)


def alm_readers(context: Context) -> list[Reader]:
    """For each channel, of this part's alm that are solved."""
    if context.get("filled_alm"):
        return context.own_rows("filled_alm")
    return [context.own(alm["T"]).span for alm in context.by_channel("alm")]


def read_rows(readers: Sequence[Reader], modes: Span) -> np.ndarray:
    rows = np.empty((len(readers), modes[1] - modes[0]), complex)
    for row, read in zip(rows, readers, strict=True):
        row[:] = read(modes)
    return rows


def all_parts(readers: Sequence[Reader]) -> Reader:
    """One reader from those of each part, as a transform wants it."""
    return partial(read_rows, readers) if len(readers) > 1 else readers[0]
