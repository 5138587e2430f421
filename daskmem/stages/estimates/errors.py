"""The error and the response of every field by multipole, and chi^2."""

from typing import Any

import numpy as np

from daskmem.engine import Product, Sealed, in_one_task
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.spectra.estimates import filter_errors
from daskmem.stages.channels.alm import cross_spectra
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.local.errors import local_errors
from daskmem.stages.per_mode.linearisation import Linearisation, by_region, linearisation
from daskmem.stages.per_mode.prior import unit_filters
from daskmem.stages.per_mode.separator import PerModeSeparator
from daskmem.stages.priors.errors import prior_errors
from daskmem.stages.stage import Context, Stage, stage, view

_SOLUTION, _SPECTRA = PerModeSeparator.on(DATA).stage, cross_spectra(DATA)


@stage(
    "errors",
    "errors",
    local_errors,
    prior_errors,
    linearisation,
    by_region,
    unit_filters,
    _SOLUTION,
    _SPECTRA,
    per="part",
)
def field_errors(context: Context) -> list[Product]:
    """TT and response (l, field), and with a model chi2 and chi2_expected (l), and its `blame`."""
    job, local = context.job, of_local_fields(context, local_errors)
    if not job.has_model:
        others = prior_errors(context) if context.has(prior_errors) else None
        return [stacked(context, local, ("TT", "response"), others)]
    layouts = dict.fromkeys(("TT", "response"), whole(ell=job.lmax + 1, field=len(job.fields)))
    layouts |= dict.fromkeys(("chi2", "chi2_expected"), whole(ell=job.lmax + 1))
    layouts["blame"] = whole(ell=job.lmax + 1, channel_or_all=len(job.channels) + 1)
    spectra = _SPECTRA(context).stored["TT"]
    # Beside a cut the residuals ring whatever the model, and local fields leave others than the model's.
    misfit = spectra if job.is_cut or job.has_regions or local else _SOLUTION(context)["residual_power"]
    unbiased = unit_filters(context) if context.has(unit_filters) else None
    inputs = linearisation(context), by_region(context), spectra, misfit, local, unbiased
    return [context.product("", in_one_task, layouts, _errors, *inputs)]


def of_local_fields(context: Context, source: Stage) -> dict[int, Sealed]:
    """That stage's product for each, by the field's row."""
    return {row: source(context, context.job.fields[row].name) for row in context.job.local}


def stacked(
    context: Context, local: dict[int, Sealed], names: tuple[str, ...], others: Sealed | None = None
) -> Product:
    """These arrays of theirs as (l, field), for a job with no per-mode solve.

    The fields under local priors have those of the `others`, which are (part, l, these fields), or else NaN.
    """
    job = context.job
    layouts = dict.fromkeys(names, whole(ell=job.lmax + 1, field=len(job.fields)))
    rest = {name: others[name].at(context.part_index) for name in names} if others else {}
    inputs = local, rest, list(job.under_priors), names, job.lmax
    return context.product("", in_one_task, layouts, _stack, *inputs)


def _stack(
    local: dict[int, Sealed], rest: dict[str, StoredArray], rows: list[int], names: tuple[str, ...], lmax: int
) -> dict[str, np.ndarray]:
    tables = {name: np.empty((lmax + 1, len(local) + len(rows))) for name in names}
    for name, table in tables.items():
        table[:, rows] = rest[name][:] if rest else np.nan
        for row, product in local.items():
            table[:, row] = product[name][:].ravel()
    return tables


def _errors(
    linear: Linearisation,
    regions: list[tuple[float, Linearisation]],
    spectra: StoredArray,
    misfit: StoredArray,
    local: dict[int, Sealed],
    unbiased: Sealed | None,
) -> dict[str, Any]:
    """`misfit` is the residuals' power (l, channel), or the data's cross-spectra (l, channel, channel)."""
    solve = linear.solve()
    chi2 = (
        np.sum(misfit[:] / linear.model["noise"][:], axis=1)
        if len(misfit.shape) == 2
        else solve.chi2(misfit[:])
    )
    filters: Any = [None] * len(regions)
    if unbiased:
        filters = unbiased["regions"][:] if "regions" in unbiased.arrays else [unbiased["T"][:]]
    found = [_in_region(own, local, filters[number]) for number, (_, own) in enumerate(regions)]
    power, response = np.tensordot([share for share, _ in regions], found, 1)
    for field, own in local.items():
        power[:, field], response[:, field] = own["TT"][:], own["response"][:]
    fit = {"chi2": chi2, "chi2_expected": solve.expected_chi2(), "blame": solve.blame(spectra[:])}
    return {"TT": power, "response": response, **fit}


def _in_region(
    linear: Linearisation, local: dict[int, Sealed], filters: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The error's power and the response, both (l, field). `filters` are those of unbiased maps."""
    matrix, known = linear.model["response"][:], list(local)
    if filters is not None:
        power = filter_errors(filters, matrix, linear.real_noise(), linear.model["factor"][:])
        return power, np.where(filters.any(axis=2), 1.0, 0.0)
    solve = linear.solve(known)
    if not local:
        return solve.error_power(), solve.response()
    weights, leftover = (
        np.stack([e[name][:] for e in local.values()], axis=1) for name in ("weights", "leftover")
    )
    return solve.error_power_given(matrix[:, :, known], weights, leftover), solve.response()


@view(field_errors)
def map_errors(context: Context) -> np.ndarray:
    """The rms error (field) of the output maps: of I, or of each of Q and U."""
    ell = np.arange(context.job.lmax + 1)
    modes = (2 * ell + 1) / (4 * np.pi) * context.job.output_window**2
    return np.sqrt(modes @ np.mean([field_errors(part)["TT"][:] for part in context.parts], axis=0))
