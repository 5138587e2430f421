"""Where bandpowers and r are measured: inside the user's mask, or where the foregrounds are faint."""

import uuid
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.base.errors import InputError
from daskmem.engine import Draft, Product, Summary, in_one_task, task, total
from daskmem.io.maps.sources import ArraySource, FileSource, Source, unrotated
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.sphere.modes import Span
from daskmem.kernels.sphere.rings import containing_pixels
from daskmem.kernels.tensors.faint_sky import NSIDE, faint_pixels
from daskmem.sky.bands import Band
from daskmem.sky.polarised_laws import USUAL_VALUES, PolarisedLaws
from daskmem.stages.channels.stored import StoredChannel, stored_channels
from daskmem.stages.noise.stated import stated_noise
from daskmem.stages.regrid import at_centres, resample_seen
from daskmem.stages.stage import Fitting, stage

_SLOPING = 0.002  # the share of a mask's pixels that lie between 0 and 1, from which it counts as apodised


@stage("analysis mask", "analysis/mask", when=lambda job: job.spectra and job.spectra.masks, per="run")
def given_mask(run: Fitting) -> list[Product]:
    """T (pixel), the product of the user's masks, each over its peak. The summary says if it is apodised."""
    assert run.job.spectra
    masks = run.job.spectra.masks
    nside = min(max(mask.nside for mask in masks), max(job.input_nsides[-1] for job in run.jobs))
    # Only reading an array tells it from another. What follows goes by the content, and so is reused.
    once = uuid.uuid4().hex if any(isinstance(mask, ArraySource) for mask in masks) else ""
    return [run.product("", _combine, masks, nside, once, by_content=True)]


def _combine(draft: Draft, masks: tuple[Source, ...], nside: int, _: str) -> Delayed:
    plan, out = draft.plan, draft.array("T", draft.plan.map_layout(nside, float))
    copies = [(draft.scratch(plan.map_layout(mask.nside, mask.dtype)), mask.nside) for mask in masks]
    peaks = [
        task(_peak, values=[task(_copy, copy, p, mask=mask.for_task(p)) for p in plan.pixel_spans(own)])
        for mask, (copy, own) in zip(masks, copies, strict=True)
    ]
    counts = [task(_multiply, copies, nside, out, pixels, peaks=peaks) for pixels in plan.pixel_spans(nside)]
    return task(_describe, counts=total(counts))


def _copy(out: StoredArray, pixels: Span, mask: Source) -> float:
    out.put(pixels, values := np.nan_to_num(mask.read(pixels), posinf=0).clip(0))
    if isinstance(file := unrotated(mask), FileSource):
        file.require_unchanged()
    return float(values.max())


def _peak(values: list[float]) -> float:
    return max(values) or 1.0


def _is_kept(mask: StoredArray, pixels: Span) -> np.ndarray:
    return mask.span(pixels) > 0


def _multiply(
    masks: list[tuple[StoredArray, int]], nside: int, out: StoredArray, pixels: Span, peaks: list[float]
) -> np.ndarray:
    """Returns how many pixels are kept, and how many of those lie between 0 and 1."""
    values = np.ones(pixels[1] - pixels[0])
    for (mask, own), peak in zip(masks, peaks, strict=True):
        values *= at_centres(mask, nside, pixels) / peak
        if own > nside:  # so that no small hole is lost
            values *= resample_seen(partial(_is_kept, mask), own, nside, pixels)
    out.put(pixels, values)
    return np.array([np.count_nonzero(values), np.count_nonzero(np.abs(values - values.round()) > 0.01)])


def _describe(counts: np.ndarray) -> Summary:
    if not counts[0]:
        raise InputError("spectra: the mask is zero everywhere; 1 is kept, and 0 is left out")
    return {"is_apodised": bool(counts[1] > _SLOPING * counts[0])}


@stage(
    "analysis mask",
    "analysis/faint_sky",
    stored_channels,
    stated_noise,
    when=lambda job: job.tensors and job.spectra.on_faint_sky,
    per="run",
)
def faint_sky(context: Fitting) -> list[Product]:
    """T (pixel), on a coarse grid: true where the polarised foregrounds are faint."""
    job, channels = context.job, stored_channels(context)
    ghz = [channel.frequency_ghz for channel in job.channels]
    noise = np.median(stated_noise(context).power[2:30], axis=0) / job.cmb_mixing**2
    ends = int(np.argmax(ghz)), int(np.argmin(ghz))
    best = min((i for i, own in enumerate(ghz) if min(ghz) < own < max(ghz)), key=noise.__getitem__)
    laws = PolarisedLaws((*(job.channels[i].band for i in (*ends, best)), Band.single(100))).mean(
        USUAL_VALUES
    )
    # Differences from the best channel hold no CMB, so the mask cannot follow the CMB's own B.
    mixes = np.array([[1, 0, -1], [0, 1, -1]])
    mixes = (laws[-1] / np.diag(mixes @ laws[:-1]))[:, None] * mixes / job.cmb_mixing[[*ends, best]]
    return [context.product("", _find_faint_sky, [channels[i] for i in (*ends, best)], mixes)]


def _find_faint_sky(draft: Draft, channels: list[StoredChannel], mixes: np.ndarray) -> Delayed:
    nside = min(NSIDE, *(own.nside for own in channels))
    sums = [
        total([task(_sum_coarse, c, nside, p) for p in draft.plan.pixel_spans(c.nside)]) for c in channels
    ]
    return in_one_task(draft, {"T": whole(bool, pixel=12 * nside**2)}, _faint, mixes, sums=sums)


def _sum_coarse(channel: StoredChannel, nside: int, pixels: Span) -> np.ndarray:
    """(3, coarse pixel): the sums of Q, of U and of 1, under the noise's weight."""
    weight = channel.footprint.zeroed(channel.inverse_variance(pixels), pixels)
    rows, parents = (
        [*channel.zero_filled(pixels) * weight, weight],
        containing_pixels(channel.nside, pixels, nside),
    )
    return np.array([np.bincount(parents, row, 12 * nside**2) for row in rows])


def _faint(mixes: np.ndarray, sums: list[np.ndarray]) -> dict[str, Any]:
    stacked = np.array(sums)
    means = stacked[:, :2] / np.maximum(stacked[:, 2:], 1e-300)
    noise = 2 * np.sum(mixes**2 @ (1 / np.maximum(stacked[:, 2], 1e-100)), axis=0)
    return {
        "T": faint_pixels(
            np.sum(np.tensordot(mixes, means, 1) ** 2, axis=(0, 1)), noise, stacked[:, 2].min(axis=0) > 0
        )
    }
