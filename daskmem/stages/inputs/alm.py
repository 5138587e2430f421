"""The channels' alm, and their cross-spectra."""

from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.graph import Context, Product, Summary, digest, task, total, whole
from daskmem.engine.transforms import alm_product
from daskmem.io.arrays import StoredArray
from daskmem.io.store import group
from daskmem.kernels.evidence import sample_of_modes
from daskmem.kernels.modes import Span
from daskmem.kernels.power import auto_power, cross_power
from daskmem.stages.inputs.pixel_sums import StoredChannel, ring_summaries
from daskmem.stages.inputs.taper import taper_array

_TAPER_ALM = "cut/taper_alm"


def channel_alm(context: Context) -> list[Product]:
    """alm/<channel>: T (mode), of the map with the cut set to zero.

    On a cut sky also tapered_alm/<channel>, and the alm of the taper itself.
    """
    products = []
    for channel in context.job.channels:
        stored, key = StoredChannel.of(context, channel), context.key(group("rings", channel.name))
        readers = {"alm": stored.zero_filled} | ({"tapered_alm": stored.tapered} if stored.taper else {})
        for parent, read in readers.items():
            products.append(alm_product(context, group(parent, channel.name), key, read, channel.nside))
    finest = context.job.input_nsides[-1]
    if taper := taper_array(context, finest):
        products.append(alm_product(context, _TAPER_ALM, context.key(taper.product), taper.span, finest))
    return products


def alm_arrays(context: Context, parent: str = "alm") -> list[StoredArray]:
    return [context.store.array(group(parent, channel.name)) for channel in context.job.channels]


def read_rows(arrays: list[StoredArray], modes: Span) -> np.ndarray:
    rows = np.empty((len(arrays), modes[1] - modes[0]), complex)
    for row, array in zip(rows, arrays, strict=True):
        row[:] = array.span(modes)
    return rows


def sampled(values: np.ndarray, lmax: int, modes: Span) -> np.ndarray:
    """The columns of `values` (row, these modes) that are in the evidence's sample."""
    sample = sample_of_modes(lmax)
    return values[:, sample[(sample >= modes[0]) & (sample < modes[1])] - modes[0]]


def cross_spectra(context: Context) -> list[Product]:
    """cross_spectra: TT (l, channel, channel), and a sample of the alm.

    On a cut sky both are of the tapered maps, and they and `taper` (l) are scaled to a full sky.
    """
    job, tapered = context.job, _TAPER_ALM in context.records
    arrays = alm_arrays(context, "tapered_alm" if tapered else "alm")
    count, mean_square = len(arrays), ring_summaries(context, "taper_square")
    layouts = {
        "TT": whole(ell=job.lmax + 1, channel=count, other_channel=count),
        "sample": whole(complex, channel=count, sample=len(sample_of_modes(job.lmax))),
    }
    if tapered:
        layouts["taper"] = whole(ell=job.lmax + 1)
    target, finest = partial(context.store.array, "cross_spectra"), np.argmax([c.nside for c in job.channels])
    summary = {"effective_sky_fraction": float(ring_summaries(context, "effective_sky_fraction")[finest])}

    def build(ready: Delayed) -> Delayed:
        groups = context.mode_span_groups()
        parts = [task(_multiply, arrays, job.lmax, chunks) for chunks in groups]
        spectra, samples = total([part[0] for part in parts]), [part[1] for part in parts]
        if tapered:
            fixed = context.store.array(_TAPER_ALM), mean_square[finest], job.lmax
            power = total([task(_taper_power, *fixed, chunks) for chunks in groups])
            ready = task(StoredArray.__setitem__, target("taper"), ..., values=power, after=ready)
        outputs = target("TT"), target("sample")
        return task(
            _save,
            *outputs,
            mean_square,
            ring_summaries(context, "tapered_mean"),
            summary,
            spectra=spectra,
            samples=samples,
            after=ready,
        )

    return [Product("cross_spectra", digest([context.key(a.product) for a in arrays]), layouts, build)]


def _multiply(arrays: list[StoredArray], lmax: int, chunks: list[Span]) -> tuple[np.ndarray, np.ndarray]:
    spectra, samples = np.zeros((lmax + 1, len(arrays), len(arrays))), []
    for modes in chunks:
        alm = read_rows(arrays, modes)
        spectra += cross_power(alm, lmax, modes)
        samples.append(sampled(alm, lmax, modes))
    return spectra, np.hstack(samples)


def _taper_power(array: StoredArray, mean_square: float, lmax: int, chunks: list[Span]) -> np.ndarray:
    parts = [auto_power(array.span(modes)[None], lmax, modes)[:, 0] for modes in chunks]
    return np.sum(parts, axis=0) / mean_square


def _save(
    spectra_out: StoredArray,
    sample_out: StoredArray,
    mean_square: np.ndarray,
    means: np.ndarray,
    summary: Summary,
    spectra: np.ndarray,
    samples: list[np.ndarray],
) -> Summary:
    spectra = spectra / np.sqrt(np.outer(mean_square, mean_square))
    spectra[0] += 4 * np.pi * np.outer(means, means)  # which tapered maps come without
    spectra_out[:] = spectra
    sample_out[:] = np.hstack(samples) / np.sqrt(mean_square)[:, None]
    return summary
