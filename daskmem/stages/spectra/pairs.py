"""TE, TB and EB: fields' spectra between two parts, through the filters of their own spectra."""

from functools import partial
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Reader, Sealed, task
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.spectra.coupling import Coupling, MaskCoupling
from daskmem.kernels.spectra.estimates import cross_spectra_of_parts
from daskmem.kernels.spectra.power import power_between
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.spectra.cross_spectra import TaperedAlm, summed_power

_SAMPLE_NSIDE = 128


class Measured(NamedTuple):
    """One part of some fields: the alm that their `spectra` came from, and their columns in those."""

    alm: TaperedAlm
    spectra: Sealed
    columns: list[int]


def pair_spectra(draft: Draft, first: Measured, second: Measured, names: list[str], lmax: int) -> Delayed:
    """C_l and sigma (l, field). The summary names the fields."""
    out = [draft.array(name, whole(ell=lmax + 1, field=len(names))) for name in ("C_l", "sigma")]

    def between(left: list[Reader], right: list[Reader]) -> Delayed:
        return summed_power(draft.plan, partial(power_between, count=len(left)), left + right, lmax)

    made = first.alm.taper_alm, second.alm.taper_alm
    readers: list[Reader] = [alm.span if alm else _uncut for alm in made]
    tapers = between(readers[:1], readers[1:]) if any(made) else None
    spectra = between(first.alm.rows, second.alm.rows)
    return task(
        dict, {"fields": names}, after=task(_estimate, out, first, second, spectra=spectra, tapers=tapers)
    )


def _uncut(modes: Span) -> np.ndarray:
    return np.sqrt(4 * np.pi) * (np.arange(*modes) == 0)


def _estimate(
    out: list[StoredArray], first: Measured, second: Measured, spectra: np.ndarray, tapers: np.ndarray | None
) -> None:
    pair, letters = (first, second), first.alm.letter + second.alm.letter
    coupling = Coupling(len(spectra) - 1, 1.0, letters)
    totals = np.prod([own.spectra["total"][:][:, own.columns] for own in pair], axis=0)
    if tapers is not None:
        pixels = 0, 12 * _SAMPLE_NSIDE**2
        both = np.prod([own.alm.taper.at_centres(_SAMPLE_NSIDE, pixels) for own in pair], 0, float)
        mean = (2 * np.arange(len(tapers)) + 1) @ tapers[:, 0, 0] / (4 * np.pi)
        if both.any() and mean > 0:
            coupling = MaskCoupling(tapers[:, 0, 0] / mean, both.mean() ** 2 / np.mean(both**2), letters)
            spectra = coupling.decouple(spectra.reshape(len(spectra), -1) / mean).reshape(spectra.shape)
        else:
            totals[:] = 0  # no sky is common to both
    left, right = (own.spectra["filters"][:][:, own.columns] for own in pair)
    found = cross_spectra_of_parts(np.sum(left @ spectra * right, axis=2), totals, coupling)
    for target, values in zip(out, found, strict=True):
        target[:] = values
