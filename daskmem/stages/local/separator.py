"""The local fields of a set of maps: its alm under the common weights, plus each band's correction."""

from functools import partial
from itertools import zip_longest
from typing import ClassVar

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Plan, Product, Reader, Writer, analysis, barrier, shared, task
from daskmem.engine.transforms import analyse_here, synthesise_here
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span, multipoles
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.job import Setup
from daskmem.stages.local.bands import BandAlm, band_maps, band_tasks, sum_of_bands
from daskmem.stages.local.filters import BandFilter, LocalFilter, local_filter
from daskmem.stages.separator import Separator
from daskmem.stages.stage import Context, Need


class LocalSeparator(Separator):
    label, when = "cleaning", "local"
    makes: ClassVar = {"data": "local_alm/{}", "differences": "difference_local", "given": "other_local"}

    def fitted(self) -> list[Need]:
        return [local_filter, band_maps] if self.maps is DATA else [local_filter]

    def names(self, job: Setup) -> list[str]:
        return job.local_names

    def products(self, context: Context) -> list[Product]:
        """The data's band maps are in the store. Other maps' are made on the way, once for all fields."""
        alm, filters = self.alm(context), {f: local_filter(context, f) for f in context.job.local_names}
        if self.maps is not DATA:
            return [context.product("", _clean, alm, list(filters.values()), [])]
        return [
            context.product(
                field, _clean, alm, [own], [band_maps(context, j)["T"] for j in range(len(own.bands))]
            )
            for field, own in filters.items()
        ]


def _clean(
    draft: Draft, data: list[Reader], filters: list[LocalFilter], stored: list[StoredArray]
) -> Delayed:
    """T (field, mode); or with `stored` band maps, T (mode) of one field."""
    plan, lmax = draft.plan, filters[0].common.shape[1] - 1
    out = draft.array("T", plan.mode_layout(lmax, complex, 0, **{} if stored else {"field": len(filters)}))
    parts = [
        [(draft.scratch(plan.mode_layout(len(band.undo) - 1, np.complex64)), band.undo) for band in own.bands]
        for own in filters
    ]
    corrected, added = [], []
    for j, maps in zip_longest(range(len(filters[0].bands)), stored):
        corrected += _correct(
            draft, data, lmax, [own.bands[j] for own in filters], maps, [p[j][0] for p in parts]
        )
    done = barrier(corrected)
    for row, own in enumerate(filters):
        write, inputs = (
            partial(out.put, row=None if stored else row),
            {"common": shared(own.common), "parts": shared(parts[row])},
        )
        added += [task(_add_up, data, write, modes, after=done, **inputs) for modes in plan.mode_spans(lmax)]
    return barrier(added)


def _correct(
    draft: Draft,
    data: list[Reader],
    lmax: int,
    bands: list[BandFilter],
    maps: StoredArray | None,
    outs: list[StoredArray],
) -> list[Delayed]:
    """For each field, write the alm of what one band's cells add. The band's `maps` are made if need be."""
    first, ready = bands[0], None
    readers = [data[i] for i in first.channels]
    if maps is None and not draft.plan.blocked:
        return [task(_correct_in_memory, draft.plan, readers, lmax, bands, outs)]
    if maps is None:
        maps = draft.scratch(draft.plan.map_layout(first.nside, np.float32, channel=len(readers)))
        ready = barrier(band_tasks(draft, readers, lmax, first.gain, first.nside, maps))
    reads = (partial(band.correction, maps) for band in bands)
    return [
        analysis(draft, read, first.nside, len(first.undo) - 1, out.put, ready, single=True)
        for read, out in zip(reads, outs, strict=True)
    ]


def _correct_in_memory(
    plan: Plan, readers: list[Reader], lmax: int, bands: list[BandFilter], outs: list[StoredArray]
) -> None:
    """The same sum a channel at a time, so that no band map is ever stored."""
    nside, places = bands[0].nside, [band.places[:] for band in bands]
    totals = np.zeros((len(bands), 12 * nside**2), np.float32)

    def add(channel: int, pixels: Span, values: np.ndarray) -> None:
        for band, where, total in zip(bands, places, totals, strict=True):
            band.add(channel, values, where[:, slice(*pixels)], pixels, total[slice(*pixels)])

    for channel, (read, gain) in enumerate(zip(readers, bands[0].gain, strict=True)):
        synthesise_here(plan, read, lmax, gain, nside, partial(add, channel))
    for total, out in zip(totals, outs, strict=True):
        analyse_here(plan, partial(_part_of, total), nside, len(bands[0].undo) - 1, out.put)


def _part_of(values: np.ndarray, pixels: Span) -> np.ndarray:
    return values[slice(*pixels)]


def _add_up(data: list[Reader], write: Writer, modes: Span, common: np.ndarray, parts: list[BandAlm]) -> None:
    ell = multipoles(lmax := common.shape[1] - 1, modes)
    alm = sum_of_bands(parts, lmax, modes)
    for read, weights in zip(data, common, strict=True):
        if (weights := weights[ell]).any():
            alm += weights * read(modes)
    write(modes, alm)
