"""The fields under local priors: each band's maps are solved pixel by pixel, and the bands are added up."""

from functools import partial
from typing import ClassVar

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Reader, Writer, analysis, barrier, shared, task
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.priors.bands import FOR_MOMENTS, count_begun
from daskmem.kernels.priors.nodes import corners
from daskmem.kernels.priors.solve import solve
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.job import Setup
from daskmem.stages.local.bands import BandAlm, band_tasks, sum_of_bands
from daskmem.stages.local.separator import LocalSeparator
from daskmem.stages.priors.bands import prior_band_maps
from daskmem.stages.priors.fit import BandPrior, band_priors
from daskmem.stages.separator import Separator
from daskmem.stages.stage import Context, Need


class LocalPriorSeparator(Separator):
    """A local field is a source like any other here. Its map stays the local method's."""

    label, when, follows = "solve", "local_priors", LocalSeparator
    makes: ClassVar = {"data": "prior_alm", "differences": "difference_prior", "given": "other_prior"}

    def fitted(self) -> list[Need]:
        return [band_priors] if self.maps.kind == "given" else [band_priors, prior_band_maps]

    def names(self, job: Setup) -> list[str]:
        return [job.field_names[row] for row in job.under_priors]

    def products(self, context: Context) -> list[Product]:
        """T (field, mode). The data's also has moments (moment, mode), which end at a lower l."""
        job, bands, is_data = context.job, band_priors(context), self.maps is DATA
        is_centred = self.maps.kind == "differences" and bands[0].alpha
        stored = [prior_band_maps(context, j)["T"] for j in range(len(bands)) if is_data or is_centred]
        moments = list(range(len(bands[0].sources), bands[0].sources.outputs.shape[1])) * is_data
        inputs = None if is_data else self.alm(context), stored, list(job.under_priors), moments
        return [context.product("", _separate, bands, job.lmax, *inputs)]


def _separate(
    draft: Draft,
    bands: list[BandPrior],
    lmax: int,
    alm: list[Reader] | None,
    stored: list[StoredArray],
    fields: list[int],
    moments: list[int],
) -> Delayed:
    """The maps are the channels' `alm`, or else the `stored` band maps. With both, those are the centre."""
    parts, done = {output: list[BandAlm]() for output in fields + moments}, []
    for j, band in enumerate(bands):
        outputs = fields + moments * (j < _moment_bands(bands))
        band = band._replace(sources=band.sources.solving_for(outputs))
        if alm is None:
            found, last = _solve_band(draft, band, stored[j])
        else:
            maps, ready = _band_maps(draft, alm, lmax, band)
            found, last = _solve_band(draft, band, maps, stored[j] if stored else None, ready)
            last = task(StoredArray.clear, maps, after=last)
        done.append(last)
        for output, own in zip(outputs, found, strict=True):
            parts[output].append((own, band.undo))
    after = barrier(done)
    tasks = _sum_bands(draft, "T", "field", [parts[output] for output in fields], lmax, after)
    if moments:
        tasks += _sum_bands(draft, "moments", "moment", [parts[o] for o in moments], moment_top(bands), after)
    return barrier(tasks)


def _solve_band(
    draft: Draft,
    band: BandPrior,
    maps: StoredArray,
    centre: StoredArray | None = None,
    after: Delayed | None = None,
) -> tuple[list[StoredArray], Delayed]:
    """The alm of each of its outputs, and the last task."""
    plan, top, count, prior = draft.plan, len(band.undo) - 1, band.sources.outputs.shape[1], shared(band)
    solved = draft.scratch(plan.map_layout(band.nside, np.float32, field=count))
    spans = plan.pixel_spans(band.nside)
    ready = barrier([task(_solve, maps, centre, solved, pixels, band=prior, after=after) for pixels in spans])
    alm = [draft.scratch(plan.mode_layout(top, np.complex64)) for _ in range(count)]
    analysed = [
        analysis(draft, read, band.nside, top, own.put, ready, single=True)
        for read, own in zip(solved.rows(), alm, strict=True)
    ]
    return alm, task(StoredArray.clear, solved, after=analysed)


def _sum_bands(
    draft: Draft, name: str, axis: str, rows: list[list[BandAlm]], lmax: int, after: Delayed
) -> list[Delayed]:
    """Into an array of that name, (axis, mode)."""
    out = draft.array(name, draft.plan.mode_layout(lmax, complex, 0, **{axis: len(rows)}))
    return [
        task(_add_up, partial(out.put, row=row), lmax, modes, parts=parts, after=after)
        for row, parts in enumerate(map(shared, rows))
        for modes in draft.plan.mode_spans(lmax)
    ]


def _moment_bands(bands: list[BandPrior]) -> int:
    return count_begun((band.undo for band in bands), FOR_MOMENTS)


def moment_top(bands: list[BandPrior]) -> int:
    """The highest l of the moments."""
    return len(bands[_moment_bands(bands) - 1].undo) - 1


def _band_maps(draft: Draft, alm: list[Reader], lmax: int, band: BandPrior) -> tuple[StoredArray, Delayed]:
    maps = draft.scratch(draft.plan.map_layout(band.nside, np.float32, channel=len(band.channels)))
    readers = [alm[channel] for channel in band.channels]
    return maps, barrier(band_tasks(draft, readers, lmax, band.gain, band.nside, maps))


def _solve(
    maps: StoredArray, centre: StoredArray | None, out: StoredArray, pixels: Span, band: BandPrior
) -> None:
    """Maximum entropy is not linear. So noise is solved as (f(centre + it) - f(centre - it)) / 2."""
    around, scale = corners(band.node_nside, band.nside, pixels), np.float32(1 / band.noise_rms[:, None])
    data, factors = maps.span(pixels), band.shares.noise_factors(band.channels, band.nside, pixels)
    solved = partial(solve, band.sources, band.roots(), around, alpha=band.alpha, noise_factors=factors)
    data *= scale
    if centre is None:
        out.put(pixels, solved(data))
    else:
        own = centre.span(pixels) * scale
        out.put(pixels, (solved(own + data) - solved(own - data)) / 2)


def _add_up(write: Writer, lmax: int, modes: Span, parts: list[BandAlm]) -> None:
    write(modes, sum_of_bands(parts, lmax, modes))
