"""The cross-spectra of the channels, to which a model is fitted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.plan import Plan
from daskmem.engine.products import Draft, Product, Sealed, Summary
from daskmem.engine.streaming import Reader
from daskmem.engine.tasks import task, total
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import Layout, whole
from daskmem.kernels.per_mode.evidence import sample_of_modes
from daskmem.kernels.spectra.coupling import MaskCoupling
from daskmem.kernels.spectra.power import auto_power, cross_power
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.channels.alm import read_rows
from daskmem.stages.channels.ring_sums import ring_summaries
from daskmem.stages.context import Context
from daskmem.stages.spectra.tapers import TAPER_ALM

_MOST_FROM_EDGES = 0.25  # of the noise
_ELLS_A_SHARE = 512


def sampled(values: np.ndarray, lmax: int, modes: Span) -> np.ndarray:
    """The columns of `values` (row, these modes) that are in the evidence's sample."""
    sample = sample_of_modes(lmax)
    return values[..., sample[(sample >= modes[0]) & (sample < modes[1])] - modes[0]]


def mask_coupling(cross_spectra: Sealed) -> MaskCoupling | None:
    """None on a full sky."""
    if "taper" not in cross_spectra.arrays:
        return None
    fraction, pair, edges = (
        cross_spectra.summary[name] for name in ("effective_sky_fraction", "pair", "edges")
    )
    return MaskCoupling(cross_spectra["taper"][:], fraction, pair, np.array(edges))


def in_shares(plan: Plan, cross_spectra: Sealed, function: Callable[..., np.ndarray], *inputs: Any) -> Any:
    """The sum of `function(cross_spectra, *inputs, share)` over shares of the pairs. None on a full sky.

    Coupling every pair of channels costs most of a transform, so it spreads where it is worth a few tasks.
    """
    if "taper" not in cross_spectra.arrays:
        return None
    ell, channels, _ = cross_spectra["TT"].shape
    count = min(plan.workers, channels, 1 + ell // _ELLS_A_SHARE)
    return total([task(function, cross_spectra, *inputs, slice(i, None, count)) for i in range(count)])


def is_clear_of_edges(context: Context) -> np.ndarray:
    """(l): where the cross-spectra can test a model. At the lowest l, pure B is mostly the cut's edges."""
    coupling = mask_coupling(context["cross_spectra"]) if context.part == "B" else None
    return (
        coupling.edge_noise.max(axis=1) < _MOST_FROM_EDGES
        if coupling
        else np.ones(context.job.lmax + 1, bool)
    )


def measured_alm(context: Context) -> list[Reader]:
    """For each channel, the alm of this part from which a model's spectra are measured."""
    parent = "tapered_alm" if context.get(TAPER_ALM) else "alm"
    return [context.own(alm["T"]).span for alm in context.by_channel(parent)]


def cross_spectra(context: Context) -> list[Product]:
    """cross_spectra: TT (l, channel, channel), and a sample of the alm.

    On a cut sky both are of the tapered maps, and they and `taper` (l) are scaled to a full sky.
    """
    readers = measured_alm(context)
    return [spectra_product(context, "cross_spectra", readers, ring_summaries(context, "tapered_mean"))]


def spectra_product(context: Context, path: str, readers: Sequence[Reader], means: np.ndarray) -> Product:
    """`means` (channel) are those that tapered maps were taken about."""
    taper, finest = context.get(TAPER_ALM), int(np.argmax([c.nside for c in context.job.channels]))
    squares, fractions, edges = (
        ring_summaries(context, name) for name in ("taper_square", "effective_sky_fraction", "edges")
    )
    summary = {
        "effective_sky_fraction": float(fractions[finest]),
        "pair": 2 * context.part,
        "edges": edges.tolist(),
    }
    return Product(path, _cross_spectra, readers, context.job.lmax, taper, finest, squares, means, summary)


def _cross_spectra(
    draft: Draft,
    readers: Sequence[Reader],
    lmax: int,
    taper: Sealed | None,
    finest: int,
    mean_square: np.ndarray,
    means: np.ndarray,
    summary: Summary,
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
    sums = total([task(_multiply, readers, lmax, chunks) for chunks in groups])
    return task(_save, *outputs, mean_square, means, summary, sums=sums, after=tapered)


@dataclass(frozen=True)
class _Sums:
    """One object, so that a task's spectra are freed once added, and not held for its sample's sake."""

    spectra: np.ndarray
    samples: list[np.ndarray]

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(self.spectra + other.spectra, self.samples + other.samples)


def _multiply(readers: Sequence[Reader], lmax: int, chunks: list[Span]) -> _Sums:
    spectra, samples = np.zeros((lmax + 1, len(readers), len(readers))), []
    for modes in chunks:
        alm = read_rows(readers, modes)
        spectra += cross_power(alm, lmax, modes)
        samples.append(sampled(alm, lmax, modes))
    return _Sums(spectra, samples)


def _taper_power(array: StoredArray, mean_square: float, lmax: int, chunks: list[Span]) -> np.ndarray:
    parts = [auto_power(array.span(modes)[None], lmax, modes)[:, 0] for modes in chunks]
    return np.sum(parts, axis=0) / mean_square


def _save(
    spectra_out: StoredArray,
    sample_out: StoredArray,
    mean_square: np.ndarray,
    means: np.ndarray,
    summary: Summary,
    sums: _Sums,
) -> Summary:
    spectra = sums.spectra / np.sqrt(np.outer(mean_square, mean_square))
    spectra[0] += 4 * np.pi * np.outer(means, means)
    spectra_out[:] = spectra
    sample_out[:] = np.hstack(sums.samples) / np.sqrt(mean_square)[:, None]
    return summary


def spectra_layouts(lmax: int, fields: int, channels: int) -> dict[str, Layout]:
    """Of the arrays in kernels.estimates.Spectra."""
    by_field = dict.fromkeys(("TT", "sigma", "total"), whole(ell=lmax + 1, field=fields))
    return by_field | {"filters": whole(ell=lmax + 1, field=fields, channel=channels)}
