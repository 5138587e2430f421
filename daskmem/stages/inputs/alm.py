"""The channels' alm."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product
from daskmem.engine.transforms import Reader, alm_recipe, analysis
from daskmem.io.store import group
from daskmem.kernels.modes import Span
from daskmem.stages.context import Context
from daskmem.stages.inputs.cut import is_filled
from daskmem.stages.inputs.stored_channel import StoredChannel
from daskmem.stages.inputs.taper import taper_array

TAPER_ALM = "cut/taper_alm"


def channel_alm(context: Context) -> list[Product]:
    """alm/<channel>: T (mode), of the map with the cut set to zero, or for local fields to the mean.

    Not if the cut is filled. For a model's spectra on a cut sky, tapered_alm/<channel>.
    """
    products, job = [], context.job
    for channel in job.channels:
        stored = StoredChannel.of(context, channel)
        path, tapered = (group(parent, channel.name) for parent in ("alm", "tapered_alm"))
        if job.local and not is_filled(context):
            products.append(Product(path, _about_the_mean, stored, job.lmax, job.single))
        elif not is_filled(context):
            products.append(Product(path, alm_recipe, stored.zero_filled, channel.nside, job.lmax))
        if stored.taper and job.has_model:
            products.append(Product(tapered, alm_recipe, stored.tapered, channel.nside, job.lmax))
    return products


def taper_alm(context: Context) -> list[Product]:
    """cut/taper_alm: T (mode), if cross-spectra are measured on a cut sky."""
    job = context.job
    taper = taper_array(context, nside := job.input_nsides[-1])
    return (
        [Product(TAPER_ALM, alm_recipe, taper.span, nside, job.lmax)]
        if taper and (job.has_model or job.split.any())
        else []
    )


def _about_the_mean(draft: Draft, channel: StoredChannel, lmax: int, single: bool) -> Delayed:
    write = partial(channel.put_with_mean, draft.array("T", draft.plan.mode_layout(lmax)).put)
    return analysis(draft, channel.centred, channel.nside, lmax, write, single=single)


def alm_readers(context: Context) -> list[Reader]:
    """For each channel, of the alm that are solved."""
    if filled := context.get("filled_alm"):
        return [partial(filled["T"].span, row=row) for row in range(len(context.job.channels))]
    return [alm["T"].span for alm in context.by_channel("alm")]


def read_rows(readers: Sequence[Reader], modes: Span) -> np.ndarray:
    rows = np.empty((len(readers), modes[1] - modes[0]), complex)
    for row, read in zip(rows, readers, strict=True):
        row[:] = read(modes)
    return rows
