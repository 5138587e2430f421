"""The channels' alm, and their cross-spectra."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product, Sealed, Summary
from daskmem.engine.tasks import task, total
from daskmem.engine.transforms import Reader, alm_recipe, analysis
from daskmem.io.arrays import StoredArray
from daskmem.io.layout import whole
from daskmem.io.store import group
from daskmem.kernels.evidence import sample_of_modes
from daskmem.kernels.modes import Span
from daskmem.kernels.power import auto_power, cross_power
from daskmem.stages.context import Context
from daskmem.stages.inputs.cut import is_filled
from daskmem.stages.inputs.pixel_sums import StoredChannel, ring_summaries
from daskmem.stages.inputs.taper import taper_array

_TAPER_ALM = "cut/taper_alm"


def channel_alm(context: Context) -> list[Product]:
    """alm/<channel>: T (mode), of the map with the cut set to zero.

    Not if the cut is filled. For a model's spectra on a cut sky, tapered_alm/<channel> and the taper's own.
    """
    products, job = [], context.job
    for channel in job.channels:
        stored = StoredChannel.of(context, channel)
        readers = {} if is_filled(context) else {"alm": stored.zero_filled}
        if job.local and not stored.seen:
            products.append(Product(group("alm", channel.name), _about_the_mean, stored, job.lmax))
            continue
        readers |= {"tapered_alm": stored.tapered} if stored.taper and job.has_model else {}
        for parent, read in readers.items():
            products.append(Product(group(parent, channel.name), alm_recipe, read, channel.nside, job.lmax))
    finest = job.input_nsides[-1]
    if job.has_model and (taper := taper_array(context, finest)):
        products.append(Product(_TAPER_ALM, alm_recipe, taper.span, finest, job.lmax))
    return products


def _about_the_mean(draft: Draft, channel: StoredChannel, lmax: int) -> Delayed:
    write = partial(channel.put_with_mean, draft.array("T", draft.plan.mode_layout(lmax)).put)
    return analysis(draft, channel.centred, channel.nside, lmax, write)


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


def sampled(values: np.ndarray, lmax: int, modes: Span) -> np.ndarray:
    """The columns of `values` (row, these modes) that are in the evidence's sample."""
    sample = sample_of_modes(lmax)
    return values[:, sample[(sample >= modes[0]) & (sample < modes[1])] - modes[0]]


def cross_spectra(context: Context) -> list[Product]:
    """cross_spectra: TT (l, channel, channel), and a sample of the alm.

    On a cut sky both are of the tapered maps, and they and `taper` (l) are scaled to a full sky.
    """
    taper, finest = context.get(_TAPER_ALM), int(np.argmax([c.nside for c in context.job.channels]))
    readers = [alm["T"].span for alm in context.by_channel("tapered_alm" if taper else "alm")]
    sums = [
        ring_summaries(context, name) for name in ("taper_square", "tapered_mean", "effective_sky_fraction")
    ]
    return [Product("cross_spectra", _cross_spectra, readers, context.job.lmax, taper, finest, *sums)]


def _cross_spectra(
    draft: Draft,
    readers: list[Reader],
    lmax: int,
    taper: Sealed | None,
    finest: int,
    mean_square: np.ndarray,
    means: np.ndarray,
    fractions: np.ndarray,
) -> Delayed:
    count, groups, tapered = len(readers), draft.plan.mode_span_groups(lmax), None
    outputs = (
        draft.array("TT", whole(ell=lmax + 1, channel=count, other_channel=count)),
        draft.array("sample", whole(complex, channel=count, sample=len(sample_of_modes(lmax)))),
    )
    means = means * bool(taper)  # only tapered maps come without them
    if taper:
        power = total(
            [task(_taper_power, taper["T"], mean_square[finest], lmax, chunks) for chunks in groups]
        )
        tapered = task(StoredArray.__setitem__, draft.array("taper", whole(ell=lmax + 1)), ..., values=power)
    parts = [task(_multiply, readers, lmax, chunks) for chunks in groups]
    spectra, samples = total([part[0] for part in parts]), [part[1] for part in parts]
    summary = {"effective_sky_fraction": float(fractions[finest])}
    return task(_save, *outputs, mean_square, means, summary, spectra=spectra, samples=samples, after=tapered)


def _multiply(readers: list[Reader], lmax: int, chunks: list[Span]) -> tuple[np.ndarray, np.ndarray]:
    spectra, samples = np.zeros((lmax + 1, len(readers), len(readers))), []
    for modes in chunks:
        alm = read_rows(readers, modes)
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
    spectra[0] += 4 * np.pi * np.outer(means, means)
    spectra_out[:] = spectra
    sample_out[:] = np.hstack(samples) / np.sqrt(mean_square)[:, None]
    return summary
