"""What local priors add to the fields' maps, on the output grid: errors, sums and parameters."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, barrier, task
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.footprint.cut import footprint
from daskmem.stages.footprint.footprint import Footprint
from daskmem.stages.outputs.synthesis import field_maps
from daskmem.stages.priors.errors import prior_errors
from daskmem.stages.regrid import at_centres_of
from daskmem.stages.stage import Fitting, stage, view

_MAPS = field_maps(DATA)


@view(prior_errors, when="local_priors")
def mapped_sums(context: Fitting) -> dict[str, dict[str, float]]:
    """The sums whose fields all have maps, with the weight of each."""
    sums = prior_errors(context).summary["sums"]
    return {name: weights for name, weights in sums.items() if {*weights} <= context.job.mapped}


def _with_maps(context: Fitting) -> Iterator[str]:
    job = context.job
    yield from (job.field_names[row] for row in job.under_priors if job.field_names[row] in job.mapped)
    yield from mapped_sums(context)
    yield from (own.parameter_name + job.suffix for own in job.mapped_parameters)


@stage("synthesis", "error_maps/{}", prior_errors, mapped_sums, footprint, when="local_priors")
def error_maps(context: Fitting) -> list[Product]:
    """The `noise` and `total` error of a field, a sum or a parameter; NaN in the cut."""
    errors, grid = prior_errors(context), (footprint(context), context.job.nside)
    rows = {name: errors.summary["rows"].index(name) for name in _with_maps(context)}
    return [
        context.product(name, _regridded, {kind: errors[kind].at(row) for kind in ("noise", "total")}, *grid)
        for name, row in rows.items()
    ]


@stage("synthesis", "parameters/{}", prior_errors, footprint, when="local_priors")
def doubted_parameter_maps(context: Fitting) -> list[Product]:
    """T (pixel); NaN where the data do not hold it."""
    job, coarse = context.job, prior_errors(context)["parameters"]
    return [
        context.product(own.parameter_name, _regridded, {"T": coarse.at(row)}, footprint(context), job.nside)
        for row, own in enumerate(job.doubted_moments)
        if own in job.mapped_parameters
    ]


def _regridded(draft: Draft, coarse: dict[str, StoredArray], sky: Footprint, nside: int) -> Delayed:
    outs = [draft.array(name, draft.plan.map_layout(nside, np.float32)) for name in coarse]
    spans = draft.plan.pixel_spans(nside)
    return barrier([task(_regrid, list(coarse.values()), sky, nside, outs, pixels) for pixels in spans])


def _regrid(
    coarse: list[StoredArray], sky: Footprint, nside: int, outs: list[StoredArray], pixels: Span
) -> None:
    seen = sky.wholly_seen(nside, pixels)
    for out, values in zip(outs, at_centres_of(coarse, nside, pixels), strict=True):
        out.put(pixels, np.where(seen, values, np.nan))


@stage("synthesis", "sums/{}", _MAPS, mapped_sums, when="local_priors")
def sum_maps(context: Fitting) -> list[Product]:
    """T (pixel), of fields that the channels cannot tell apart."""
    job, products = context.job, []
    for name, weights in mapped_sums(context).items():
        terms = [(weight, _MAPS(context, field)["T"]) for field, weight in weights.items()]
        products.append(context.product(name, _sum, terms, job.nside, job.map_dtype, job.spin))
    return products


def _sum(draft: Draft, terms: list[tuple[float, StoredArray]], nside: int, dtype: Any, spin: int) -> Delayed:
    out = draft.array("T", draft.plan.map_layout(nside, dtype, spin))
    return barrier([task(_add, terms, out, pixels) for pixels in draft.plan.pixel_spans(nside)])


def _add(terms: list[tuple[float, StoredArray]], out: StoredArray, pixels: Span) -> None:
    out.put(pixels, np.sum([weight * own.span(pixels) for weight, own in terms], axis=0))
