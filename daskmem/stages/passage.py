"""Other maps through a run's cut, weights and priors, with nothing fitted again.

They are the splits' half-differences, or whatever `apply` is given. The caller names each product.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.plan import Plan
from daskmem.engine.products import Draft, Product, Sealed
from daskmem.engine.streaming import Reader
from daskmem.engine.tasks import barrier, shared, task
from daskmem.engine.transforms import analyse_here, synthesise_here
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.local.zones import add_weighted
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.channels.alm import read_rows, transform
from daskmem.stages.channels.stored import StoredChannel
from daskmem.stages.context import Context, rows_of
from daskmem.stages.filling.fill import fill
from daskmem.stages.local.bands import band_tasks
from daskmem.stages.local.cleaning import BandFilter, LocalFilter, add_up, correct
from daskmem.stages.per_mode.solve import Known, ModeProblem, Tables


def alm_product(context: Context, path: str, channels: list[StoredChannel]) -> Product:
    """T (channel, mode)."""
    job = context.job
    if filled := context.get("filled_alm"):
        return Product(path, fill, channels, filled["response"][:], filled["weights"], job.single)
    return Product(path, _transform, channels, job.lmax, bool(job.local), job.single)


def _transform(
    draft: Draft, channels: list[StoredChannel], lmax: int, centred: bool, single: bool
) -> Delayed:
    out = draft.array(
        "T",
        draft.plan.mode_layout(
            lmax, np.complex64 if single else complex, channels[0].spin, channel=len(channels)
        ),
    )
    return barrier(
        [
            transform(draft, channel, lmax, partial(out.put, row=row), centred, single)
            for row, channel in enumerate(channels)
        ]
    )


def local_products(context: Context, path: str, alm: str) -> list[Product]:
    """T (local field, mode), if there are any. `alm` names the product with the channels'."""
    filters = [LocalFilter.of(context, field) for field in context.job.local]
    return [Product(path, _clean, context.own_rows(alm), filters, context.job.lmax)] if filters else []


def _clean(draft: Draft, data: list[Reader], filters: list[LocalFilter], lmax: int) -> Delayed:
    plan, out, corrected = draft.plan, draft.array("T", draft.plan.mode_layout(lmax, field=len(filters))), []
    parts = [[band.scratch(draft) for band in own.bands] for own in filters]
    for bands, outs in zip(
        zip(*(own.bands for own in filters), strict=True), zip(*parts, strict=True), strict=True
    ):
        band, readers = bands[0], [data[i] for i in bands[0].channels]
        if not plan.blocked:
            corrected.append(task(_correct_in_memory, plan, readers, lmax, bands, outs))
            continue
        maps = draft.scratch(plan.map_layout(band.nside, np.float32, channel=len(readers)))
        ready = barrier(band_tasks(draft, readers, lmax, band.gain, band.nside, maps))
        corrected += [correct(draft, own, maps, part, ready) for own, part in zip(bands, outs, strict=True)]
    done = barrier(corrected)
    return barrier(
        [
            add_up(draft, data, own, parts[row], partial(out.put, row=row), done)
            for row, own in enumerate(filters)
        ]
    )


def _correct_in_memory(
    plan: Plan, readers: list[Reader], lmax: int, bands: Sequence[BandFilter], outs: Sequence[StoredArray]
) -> None:
    """As `correct` for each field, but a channel at a time, so that no band map is ever stored."""
    nside, places = bands[0].nside, [band.places[:] for band in bands]
    totals = np.zeros((len(bands), 12 * nside**2), np.float32)

    def add(channel: int, pixels: Span, values: np.ndarray) -> None:
        for band, where, total in zip(bands, places, totals, strict=True):
            add_weighted(values, where[:, slice(*pixels)], band.weights[..., channel], total[slice(*pixels)])

    for channel, (read, gain) in enumerate(zip(readers, bands[0].gain, strict=True)):
        synthesise_here(plan, read, lmax, gain, nside, partial(add, channel))
    for total, out in zip(totals, outs, strict=True):
        analyse_here(plan, partial(_part_of, total), nside, len(bands[0].undo) - 1, out.put)


def _part_of(values: np.ndarray, pixels: Span) -> np.ndarray:
    return values[slice(*pixels)]


def fields_product(
    context: Context, path: str, alm: str, local: Sealed | None, about_the_data: bool = False
) -> Product:
    """T (field, mode). MEM is not linear; `about_the_data` gives (f(data + these) - f(data - these)) / 2."""
    job, known = context.job, Known.of(context, rows_of(local["T"]) if local else [])
    problem = ModeProblem.of(context, context.own_rows(alm)) if job.has_model else None
    is_linear = not job.has_model or job.method != "mem" or job.unbiased
    centre = None if is_linear or not about_the_data else (ModeProblem.of(context).data, Known.of(context))
    return Product(path, _fields, job.lmax, len(job.fields), known, problem, centre)


Centre = tuple[list[Reader], Known]


def _fields(
    draft: Draft, lmax: int, count: int, known: Known, problem: ModeProblem | None, centre: Centre | None
) -> Delayed:
    out = draft.array("T", draft.plan.mode_layout(lmax, field=count))
    tables = problem and task(Tables.read, problem, known.fields)
    inputs = {"known": shared(known), "centre": shared(centre), "tables": tables}
    return barrier([task(_solve, problem, out, modes, **inputs) for modes in draft.plan.mode_spans(lmax)])


def _solve(
    problem: ModeProblem | None,
    out: StoredArray,
    modes: Span,
    known: Known,
    centre: Centre | None,
    tables: Tables,
) -> None:
    if problem is None:
        return out.put(modes, read_rows(known.alm, modes))
    data = read_rows(problem.data, modes)
    unbiased, local = problem.unbiased(modes, tables, data), known.take_out(data, modes)
    if centre:
        centre[1].take_out(own := read_rows(centre[0], modes), modes)
        above, below = (
            problem.solve(modes, tables, tables.factor, own + sign * data).fields for sign in (1, -1)
        )
        fields = (above - below) / 2
    else:
        fields = problem.solve(modes, tables, tables.factor, data).fields if unbiased is None else unbiased
    fields[list(known.fields)] = local
    out.put(modes, fields)
