"""The stages in order."""

from collections.abc import Callable

from daskmem.engine.maker import Maker
from daskmem.engine.products import Product, Summary
from daskmem.io.arrays import DamagedStore
from daskmem.io.sources import FileSource
from daskmem.stages.context import Context
from daskmem.stages.coupled import solver
from daskmem.stages.inputs import alm, cross_spectra, cut, fill, maps, noise_pattern, pixel_sums, taper
from daskmem.stages.job import Job
from daskmem.stages.local import (
    bands,
    calibration,
    cells,
    cleaning,
    errors,
    filtering,
    offsets,
    spectrum,
    weighting,
)
from daskmem.stages.outputs import export, synthesis
from daskmem.stages.per_mode import estimates, fit, guard, prior, solve, weights
from daskmem.stages.splits import fields as split_fields
from daskmem.stages.splits import spectra as split_spectra
from daskmem.stages.splits import variance as split_variance

Stage = tuple[str, Callable[[Context], list[Product]]]


def _if_modelled(stage: Callable[[Context], list[Product]]) -> Callable[[Context], list[Product]]:
    return lambda context: stage(context) if context.job.has_model else []


def _if_split(stage: Callable[[Context], list[Product]]) -> Callable[[Context], list[Product]]:
    return lambda context: stage(context) if context.job.split.any() else []


STAGES: list[Stage] = [  # after the maps are stored. One that a run does not need has no products
    ("cut", cut.common_cut),
    ("cut", cut.finer_cuts),
    ("cut", taper.cut_alm),
    ("cut", taper.tapers),
    ("cut", alm.taper_alm),
    ("splits", split_variance.split_variance),
    ("ring sums", pixel_sums.ring_sums),
    ("splits", _if_split(split_spectra.difference_levels)),
    ("splits", _if_split(split_spectra.transforms)),
    ("splits", _if_split(split_spectra.difference_spectra)),
    ("splits", _if_split(split_spectra.split_noise)),
    ("splits", _if_split(solver.require_stated_noise)),
    ("transforms", alm.channel_alm),
    ("filling", fill.filled_alm),
    ("splits", _if_split(split_fields.cut_alm)),
    ("noise pattern", noise_pattern.noise_pattern),
    ("gains", calibration.gain_bands),
    ("gains", calibration.gain_cells),
    ("gains", calibration.gains),
    ("bands", bands.band_maps),
    ("cells", cells.cells),
    ("cleaning", weighting.cell_weights),
    ("cleaning", offsets.offsets),
    ("cleaning", cleaning.local_filters),
    ("cleaning", cleaning.local_alm),
    ("splits", _if_split(split_fields.local_fields)),
    ("local errors", filtering.zone_maps),
    ("local errors", errors.error_maps),
    ("local spectra", spectrum.local_spectra),
    ("weights", _if_modelled(weights.mode_weights)),
    ("cross-spectra", _if_modelled(cross_spectra.cross_spectra)),
    ("fit", fit.spectral_fit),
    ("prior", _if_modelled(prior.model)),
    ("prior", _if_modelled(prior.regularisation)),
    ("prior", _if_modelled(estimates.unit_response)),
    ("solve", solve.solution),
    ("splits", _if_split(split_fields.all_fields)),
    ("spectra", estimates.estimates),
    ("spectra", guard.guard),
    ("coupled", solver.refinement),
    ("synthesis", synthesis.output_maps),
    ("synthesis", synthesis.parameter_maps),
    ("synthesis", synthesis.confidence_maps),
    ("files", export.files),
]
_REPAIRS = 20


def run_stages(job: Job, scans: dict[str, Summary], maker: Maker) -> Context:
    """Bring the store up to date. `scans` are those of the channels' input maps.

    A chunk that fails its checksum on the way is dropped with its product, which is then made again.
    """
    for attempt in range(_REPAIRS + 1):
        try:
            context = _run_once(job, scans, maker)
            break
        except DamagedStore as damage:
            if attempt == _REPAIRS:
                raise
            maker.writer.remove_drafts()
            if damage.product:
                maker.writer.vacate(damage.product)
    maker.writer.keep_only(context.sealed)
    return context


def _run_once(job: Job, scans: dict[str, Summary], maker: Maker) -> Context:
    context = Context(job)
    context.sealed |= maker.make("maps", maps.stored_maps(context, scans))
    maker.runner.release_inputs()
    for source in (source for channel in job.channels for source in channel.maps.sources):
        if isinstance(source, FileSource):
            source.require_unchanged()
    for name, products in STAGES:
        context.sealed |= maker.make(name, products(context))
    return context
