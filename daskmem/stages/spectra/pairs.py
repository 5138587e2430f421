"""TE, TB and EB: each field's spectra between two parts, through the filters of their own spectra."""

from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product, Sealed
from daskmem.engine.streaming import Reader
from daskmem.engine.tasks import task, total
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.io.store.reading import group
from daskmem.kernels.spectra.coupling import MaskCoupling
from daskmem.kernels.spectra.estimates import cross_spectra_of_parts
from daskmem.kernels.spectra.power import power_between
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.channels.alm import read_rows
from daskmem.stages.context import Context
from daskmem.stages.local.cells import local_path
from daskmem.stages.local.tapering import coupled_as
from daskmem.stages.regrid import at_centres
from daskmem.stages.spectra.cross_spectra import measured_alm
from daskmem.stages.spectra.tapers import TAPER_ALM, taper_of

_SAMPLE_NSIDE = 128


@dataclass(frozen=True)
class _Measured:
    """One part of some fields, as its own spectra were measured."""

    alm: list[Reader]
    spectra: Sealed
    fields: list[int]  # their columns in those
    letter: str  # for MaskCoupling
    taper: StoredArray | None = None
    taper_alm: StoredArray | None = None

    @classmethod
    def of(cls, context: Context, names: list[str]) -> "_Measured":
        job = context.job
        fields = list(map([field.name for field in job.fields].index, names))
        if fields[0] in job.local:
            tapered, own = (
                context[local_path(context, p, fields[0])] for p in ("local_tapered", "local_spectra")
            )
            read = partial(context.own(tapered["alm"]).span, row=0)
            return cls([read], own, [0], coupled_as(context), tapered["T"], tapered["taper_alm"])
        taper = taper_of(context, job.input_nsides[-1])
        tapers = (taper["T"], context[TAPER_ALM]["T"]) if taper else ()
        return cls(measured_alm(context), context["spectra"], fields, context.part, *tapers)


def pair_path(pair: str, local_field: str | None) -> str:
    return group("between_parts", pair if local_field is None else f"{pair} {local_field}")


def pair_spectra(sealed: dict[str, Sealed]) -> list[tuple[str, Sealed]]:
    """These products, each with its pair."""
    names = ((path.partition("between_parts/"), product) for path, product in sorted(sealed.items()))
    return [(name[:2], product) for (before, _, name), product in names if name and not before]


def spectra_between_parts(sides: list[Context]) -> list[Product]:
    """between_parts/<pair>, and <pair> <local field>: C_l and sigma (l, field). The summary names those."""
    products = []
    for first, second in combinations([part for side in sides for part in side.parts], 2):
        job, others = second.job, [field.name for field in first.job.fields]
        local = [job.fields[index].name for index in job.local]
        modelled = [field.name for field in job.fields if field.name in others and field.name not in local]
        for own, names in [(None, modelled), *((name, [name]) for name in local)]:
            if names:
                inputs = _Measured.of(first, names), _Measured.of(second, names), names, job.lmax
                products.append(Product(pair_path(first.part + second.part, own), _spectra, *inputs))
    return products


def _spectra(draft: Draft, first: _Measured, second: _Measured, names: list[str], lmax: int) -> Delayed:
    out = [draft.array(name, whole(ell=lmax + 1, field=len(names))) for name in ("C_l", "sigma")]
    groups, tapers = draft.plan.mode_span_groups(lmax), None

    def power(left: list[Reader], right: list[Reader]) -> Delayed:
        return total([task(_multiply, left, right, lmax, chunks) for chunks in groups])

    if first.taper_alm or second.taper_alm:
        left, right = (own.taper_alm.span if own.taper_alm else _uncut for own in (first, second))
        tapers = power([left], [right])
    written = task(_estimate, out, first, second, spectra=power(first.alm, second.alm), tapers=tapers)
    return task(dict, {"fields": names}, after=written)


def _uncut(modes: Span) -> np.ndarray:
    return np.sqrt(4 * np.pi) * (np.arange(*modes) == 0)


def _multiply(first: list[Reader], second: list[Reader], lmax: int, chunks: list[Span]) -> np.ndarray:
    return np.sum([power_between(read_rows(first + second, m), len(first), lmax, m) for m in chunks], axis=0)


def _estimate(
    out: list[StoredArray],
    first: _Measured,
    second: _Measured,
    spectra: np.ndarray,
    tapers: np.ndarray | None,
) -> None:
    coupling, fraction, pair = None, 1.0, (first, second)
    totals = np.prod([own.spectra["total"][:][:, own.fields] for own in pair], axis=0)
    if tapers is not None:
        pixels = 0, 12 * _SAMPLE_NSIDE**2
        both = np.prod([at_centres(own.taper, _SAMPLE_NSIDE, pixels) for own in pair if own.taper], 0, float)
        mean = (2 * np.arange(len(tapers)) + 1) @ tapers[:, 0, 0] / (4 * np.pi)
        if both.any() and mean > 0:
            fraction = both.mean() ** 2 / np.mean(both**2)
            coupling = MaskCoupling(tapers[:, 0, 0] / mean, fraction, first.letter + second.letter)
            spectra = coupling.decouple(spectra.reshape(len(spectra), -1) / mean).reshape(spectra.shape)
        else:
            totals[:] = 0  # no sky is common to both
    left, right = (own.spectra["filters"][:][:, own.fields] for own in pair)
    found = cross_spectra_of_parts(np.sum(left @ spectra * right, axis=2), totals, fraction, coupling)
    for target, values in zip(out, found, strict=True):
        target[:] = values
