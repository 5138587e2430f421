"""Cross-spectra of alm under a taper, as they are measured: with the taper's coupling still in them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Plan, Reader, Sealed, Summary, read_rows, task, total
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.per_mode.evidence import sample_of_modes
from daskmem.kernels.spectra.coupling import Coupling, MaskCoupling
from daskmem.kernels.spectra.power import auto_power, cross_power
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.spectra.taper import Taper

_MOST_FROM_EDGES = 0.25  # of the noise
_ELLS_A_SHARE = 512


@dataclass(frozen=True)
class TaperedAlm:
    """One part of some maps under one taper. `letter` is that by which the coupling knows the part."""

    rows: list[Reader]
    letter: str
    taper: Taper
    taper_alm: StoredArray | None = None  # on the whole sky


def summed_power(plan: Plan, power: Callable[..., np.ndarray], alm: Sequence[Reader], lmax: int) -> Delayed:
    """One of the kernels' sums over m, `power(alm (row, mode), lmax=, modes=)`, over all the modes."""
    return total([task(_sum_power, power, alm, lmax, chunks) for chunks in plan.mode_span_groups(lmax)])


def _sum_power(
    power: Callable[..., np.ndarray], alm: Sequence[Reader], lmax: int, chunks: list[Span]
) -> np.ndarray:
    return np.sum([power(read_rows(alm, modes), lmax=lmax, modes=modes) for modes in chunks], axis=0)


def sampled(values: np.ndarray, lmax: int, modes: Span) -> np.ndarray:
    """The columns of `values` (row, these modes) that are in the evidence's sample."""
    sample = sample_of_modes(lmax)
    return values[..., sample[(sample >= modes[0]) & (sample < modes[1])] - modes[0]]


@dataclass(frozen=True)
class CrossSpectra:
    """A product of `measure`."""

    stored: Sealed

    def values(self) -> np.ndarray:
        """D (l, channel, channel)."""
        return self.stored["TT"][:]

    def coupling(self) -> Coupling:
        if "taper" not in self.stored.arrays:
            return Coupling(self.stored["TT"].shape[0] - 1, 1.0, self.stored.summary["pair"])
        fraction, pair, edges = (self.stored.summary[n] for n in ("effective_sky_fraction", "pair", "edges"))
        return MaskCoupling(self.stored["taper"][:], fraction, pair, np.array(edges))

    def clear_of_edges(self) -> np.ndarray:
        """(l): where they can test a model. At the lowest l, pure B is mostly the cut's edges."""
        if self.stored.summary["pair"] != "BB":
            return np.ones(self.stored["TT"].shape[0], bool)
        return self.coupling().edge_noise.max(axis=1) < _MOST_FROM_EDGES

    def in_shares(self, plan: Plan, function: Callable[..., np.ndarray], *inputs: Any) -> Delayed:
        """The sum of `function(*inputs, share)` over shares of the pairs of channels.

        Coupling every pair costs most of a transform, so it spreads where it is worth a few tasks.
        """
        ell, channels, _ = self.stored["TT"].shape
        count = min(plan.workers, channels, 1 + ell // _ELLS_A_SHARE) if "taper" in self.stored.arrays else 1
        return total([task(function, *inputs, slice(i, None, count)) for i in range(count)])


def measure(
    draft: Draft, alm: TaperedAlm, lmax: int, finest: int, sums: dict[str, np.ndarray], means: np.ndarray
) -> Delayed:
    """TT (l, channel, channel), a sample of the alm, and any `taper` (l); all scaled to a full sky.

    `sums` are the channels' sums under the taper, which is described by that of the `finest` channel.
    `means` (channel) were set aside before the maps were tapered.
    """
    count, mean_square, written = len(alm.rows), sums["taper_square"], None
    outputs = (
        draft.array("TT", whole(ell=lmax + 1, channel=count, other_channel=count)),
        draft.array("sample", whole(complex, channel=count, sample=len(sample_of_modes(lmax)))),
    )
    if alm.taper_alm:
        power = summed_power(draft.plan, auto_power, [alm.taper_alm.span], lmax)
        written = task(
            _save_taper, draft.array("taper", whole(ell=lmax + 1)), mean_square[finest], power=power
        )
    summary = {
        "effective_sky_fraction": float(sums["effective_sky_fraction"][finest]),
        "pair": 2 * alm.letter,
        "edges": sums["edges"].tolist(),
    }
    products = total(
        [task(_multiply, alm.rows, lmax, chunks) for chunks in draft.plan.mode_span_groups(lmax)]
    )
    return task(_save, *outputs, mean_square, means, summary, sums=products, after=written)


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


def _save_taper(out: StoredArray, mean_square: float, power: np.ndarray) -> None:
    out[:] = power[:, 0] / mean_square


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
