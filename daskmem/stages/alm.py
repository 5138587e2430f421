"""The channels' alm, the cut's, and their cross-spectra."""

from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.io.arrays import StoredArray
from daskmem.io.store import group
from daskmem.kernels.evidence import sample_of_modes
from daskmem.kernels.modes import Span
from daskmem.kernels.power import auto_power, cross_power
from daskmem.stages.cut import cut_key, seen_array, sky_fraction
from daskmem.stages.graph import Context, Product, digest, task, total, whole
from daskmem.stages.rings import StoredChannel
from daskmem.stages.transforms import Reader, analysis

CUT_ALM = "cut/alm"


def channel_alm(context: Context) -> list[Product]:
    """alm/<channel>: T (mode), of the map with the cut set to zero. cut/alm: T, of the cut itself."""

    def product(path: str, key: str | None, read: Reader, nside: int) -> Product:
        build = partial(analysis, context, read, nside, context.store.array(path).put)
        return Product(path, digest(key, nside, context.job.lmax), {"T": context.mode_layout()}, build)

    products = [
        product(
            group("alm", c.name),
            context.key(group("rings", c.name)),
            StoredChannel.of(context, c).zero_filled,
            c.nside,
        )
        for c in context.job.channels
    ]
    finest = context.job.input_nsides[-1]
    if seen := seen_array(context, finest):
        products.append(product(CUT_ALM, cut_key(context), seen.span, finest))
    return products


def alm_arrays(context: Context) -> list[StoredArray]:
    return [context.store.array(group("alm", channel.name)) for channel in context.job.channels]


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
    """cross_spectra: TT (l, channel, channel) over the sky fraction; sample, of the alm; cut (l)."""
    job, arrays = context.job, alm_arrays(context)
    count = len(arrays)
    layouts = {
        "TT": whole(ell=job.lmax + 1, channel=count, other_channel=count),
        "sample": whole(complex, channel=count, sample=len(sample_of_modes(job.lmax))),
    }
    if CUT_ALM in context.records:
        layouts["cut"] = whole(ell=job.lmax + 1)
    target = partial(context.store.array, "cross_spectra")

    def build(ready: Delayed) -> Delayed:
        groups = context.mode_span_groups()
        parts = [task(_multiply, arrays, job.lmax, chunks) for chunks in groups]
        spectra, samples = total([part[0] for part in parts]), [part[1] for part in parts]
        if "cut" in layouts:
            power = total(
                [task(_cut_power, context.store.array(CUT_ALM), job.lmax, chunks) for chunks in groups]
            )
            ready = task(StoredArray.__setitem__, target("cut"), ..., values=power, after=ready)
        fixed = target("TT"), target("sample"), sky_fraction(context)
        return task(_save, *fixed, spectra=spectra, samples=samples, after=ready)

    return [
        Product("cross_spectra", digest([context.key(array.product) for array in arrays]), layouts, build)
    ]


def _multiply(arrays: list[StoredArray], lmax: int, chunks: list[Span]) -> tuple[np.ndarray, np.ndarray]:
    spectra, samples = np.zeros((lmax + 1, len(arrays), len(arrays))), []
    for modes in chunks:
        alm = read_rows(arrays, modes)
        spectra += cross_power(alm, lmax, modes)
        samples.append(sampled(alm, lmax, modes))
    return spectra, np.hstack(samples)


def _cut_power(array: StoredArray, lmax: int, chunks: list[Span]) -> np.ndarray:
    return np.sum([auto_power(array.span(modes)[None], lmax, modes)[:, 0] for modes in chunks], axis=0)


def _save(
    spectra_out: StoredArray,
    sample_out: StoredArray,
    fraction: float,
    spectra: np.ndarray,
    samples: list[np.ndarray],
) -> None:
    spectra_out[:] = spectra / fraction
    sample_out[:] = np.hstack(samples)
