"""The spectra of every field. That of a local field is its own, and not the model's."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

from daskmem.engine import Product
from daskmem.stages.channels.alm import cross_spectra, measured_alm
from daskmem.stages.channels.differences import HALF_DIFFERENCES
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.channels.ring_sums import ring_summaries
from daskmem.stages.estimates.errors import of_local_fields, stacked
from daskmem.stages.estimates.local_spectra import local_measured, local_spectra
from daskmem.stages.noise.splits import shared_noise
from daskmem.stages.per_mode.prior import model, with_templates
from daskmem.stages.spectra.estimators import ModelEstimator
from daskmem.stages.spectra.pairs import Measured, pair_spectra
from daskmem.stages.stage import Context, Fitting, stage, view

_DATA, _DIFFERENCES, _ALM = cross_spectra(DATA), cross_spectra(HALF_DIFFERENCES), measured_alm(DATA)


@view(_DATA, _DIFFERENCES, model, shared_noise, ring_summaries, when="has_model")
def _estimator(context: Fitting) -> ModelEstimator:
    job, differences = context.job, [_DIFFERENCES(context)] if context.has(_DIFFERENCES) else []
    # A prior takes up whatever noise is not stated, so it is fitted again if the splits take that out.
    refit = (job.is_cut and job.cut_sky_blocks) or (job.blocks if differences else ())
    noise = shared_noise(context).white, job.split & job.is_shared, ring_summaries(context, "unevenness")
    blocks = with_templates(context, refit or job.blocks)
    return ModelEstimator(_DATA(context), differences, model(context), *noise, blocks, bool(refit))


@stage("spectra", "spectra", local_spectra, _estimator, per="part")
def field_spectra(context: Fitting) -> list[Product]:
    """TT and sigma (l, field), and with a model what its spectra between parts need."""
    local = of_local_fields(context, local_spectra)
    if not context.has(_estimator):
        return [stacked(context, local, ("TT", "sigma"))]
    return [context.product("", _estimator(context).recipe, local)]


_MEASURED = field_spectra, _ALM, local_spectra, local_measured


def part_pairs(run: Context) -> Iterator[tuple[str, Context, Context, list[str]]]:
    """Each product of `between_parts`: its name, its two parts, and its fields."""
    for first, second in combinations([part for spin in run.spins for part in spin.parts], 2):
        pair, local = first.part + second.part, second.job.local_names
        modelled = [f for f in second.job.field_names if f in first.job.field_names and f not in local]
        if modelled and second.job.has_model:
            yield pair, first, second, modelled
        yield from ((f"{pair} {field}", first, second, [field]) for field in local)


@stage("spectra", "between_parts/{}", *_MEASURED, when="spin", per="run")
def between_parts(run: Context) -> list[Product]:
    """TE, TB and EB: for each pair, one product of the modelled fields and one of each local field."""

    def measured(part: Context, fields: list[str]) -> Measured:
        if fields[0] in part.job.local_names:
            alm = local_measured(part, fields[0])
            return Measured(replace(alm, rows=alm.rows[:1]), local_spectra(part, fields[0]), [0])
        return Measured(_ALM(part), field_spectra(part), list(map(part.job.field_names.index, fields)))

    return [
        run.product(
            name, pair_spectra, measured(first, fields), measured(second, fields), fields, run.job.lmax
        )
        for name, first, second, fields in part_pairs(run)
    ]
