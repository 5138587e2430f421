"""The stages in order."""

from daskmem.engine.maker import Maker, make_together
from daskmem.engine.products import Sealed, Summary
from daskmem.io.maps.sources import FileSource
from daskmem.io.store.arrays import DamagedStore
from daskmem.stages.channels import alm
from daskmem.stages.channels import ring_sums as pixel_sums
from daskmem.stages.checks import guard, handedness
from daskmem.stages.context import Context, RunStage, Stage, each_part, each_side, from_first_part
from daskmem.stages.coupled import solver
from daskmem.stages.filling import fill
from daskmem.stages.footprint import cut
from daskmem.stages.ingest import maps, split_variance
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
    tapering,
    weighting,
)
from daskmem.stages.noise import pattern as noise_pattern
from daskmem.stages.noise import splits as split_spectra
from daskmem.stages.outputs import export, synthesis
from daskmem.stages.per_mode import estimates, fit, prior, solve, weights
from daskmem.stages.spectra import cross_spectra
from daskmem.stages.spectra import pairs as between_parts
from daskmem.stages.spectra import tapers as taper
from daskmem.stages.splits import fields as split_fields


def _if_modelled(stage: Stage) -> Stage:
    return lambda context: stage(context) if context.job.has_model else []


def _if_split(stage: Stage) -> Stage:
    return lambda context: stage(context) if context.job.split.any() else []


# After the maps are stored. A stage that a run does not need has no products. Those that share a graph need
# nothing from each other: the longest chain of tasks comes first, and the rest fill its idle cores.
GRAPHS: list[list[tuple[str, RunStage]]] = [
    [("splits", each_side(split_variance.split_variance))],
    [("cut", each_side(cut.common_cut))],
    [("cut", each_side(cut.finer_cuts))],
    [("cut", each_side(taper.cut_alm))],
    [("cut", each_side(taper.smooth_taper_alm))],
    [("cut", each_side(taper.tapers))],
    [("cut", each_side(taper.taper_alm))],
    [("ring sums", each_side(pixel_sums.early_ring_sums))],
    [("splits", each_side(_if_split(split_spectra.difference_levels)))],
    [("splits", each_side(_if_split(split_spectra.transforms)))],
    [("splits", each_part(_if_split(split_spectra.difference_spectra)))],
    [("splits", each_side(_if_split(split_spectra.split_noise)))],
    [("splits", each_side(_if_split(solver.require_stated_noise)))],
    [
        ("transforms", each_side(alm.channel_alm)),
        ("ring sums", each_side(pixel_sums.late_ring_sums)),
        ("noise pattern", each_side(noise_pattern.noise_pattern)),
    ],
    [("filling", each_side(fill.filled_alm))],
    [("splits", each_side(_if_split(split_fields.cut_alm)))],
    [("signs", each_side(handedness.handedness))],
    [("gains", from_first_part(calibration.gain_bands))],
    [("gains", from_first_part(calibration.gain_cells))],
    [("gains", from_first_part(calibration.gains))],
    [("bands", each_part(bands.band_maps))],
    [("cells", each_part(cells.cells))],
    [
        ("cleaning", each_side(weighting.cell_weights)),
        ("local errors", each_part(filtering.zone_maps)),
    ],
    [("cleaning", each_part(offsets.offsets))],
    [("cleaning", each_part(cleaning.local_filters))],
    [
        ("cleaning", each_part(cleaning.local_alm)),
        ("local errors", each_part(errors.error_maps)),
    ],
    [("splits", each_part(_if_split(split_fields.local_fields)))],
    [("cross-spectra", each_part(_if_modelled(cross_spectra.cross_spectra)))],
    [("fit", from_first_part(fit.spectral_fit))],
    [
        ("prior", each_part(_if_modelled(prior.model))),
        ("weights", each_side(_if_modelled(weights.mode_weights))),
    ],
    [
        ("prior", each_part(_if_modelled(prior.regularisation))),
        ("prior", each_part(_if_modelled(estimates.unit_response))),
    ],
    [
        ("local spectra", each_side(tapering.tapered_fields)),
        ("solve", each_part(solve.solution)),
    ],
    [("splits", each_part(_if_split(split_fields.all_fields)))],
    [("coupled", each_side(solver.refinement))],
    [
        ("local spectra", each_part(spectrum.local_spectra)),
        ("synthesis", each_side(synthesis.output_maps)),
        ("synthesis", each_side(synthesis.confidence_maps)),
        ("errors", each_part(estimates.field_errors)),
        ("errors", each_part(guard.guard)),
    ],
    [
        ("spectra", each_part(estimates.field_spectra)),
        ("synthesis", each_side(synthesis.parameter_maps)),
    ],
    [("spectra", between_parts.spectra_between_parts)],
    [("files", export.files)],
]
_REPAIRS = 20
Scans = dict[int, dict[str, Summary]]  # of the input maps, by spin and by channel


def run_stages(jobs: list[Job], scans: Scans, maker: Maker) -> list[Context]:
    """Bring the store up to date. Returns a context for each job.

    A chunk that fails its checksum on the way is dropped with its product, which is then made again.
    """
    for attempt in range(_REPAIRS + 1):
        try:
            sides = _run_once(jobs, scans, maker)
            break
        except DamagedStore as damage:
            if attempt == _REPAIRS:
                raise
            maker.writer.remove_drafts()
            if damage.product:
                maker.writer.vacate(damage.product)
    maker.writer.keep_only(sides[0].sealed)
    return sides


def _run_once(jobs: list[Job], scans: Scans, maker: Maker) -> list[Context]:
    sealed: dict[str, Sealed] = {}
    sides = [Context(job, sealed) for job in jobs]
    sealed |= maker.make("maps", each_side(lambda side: maps.stored_maps(side, scans[side.job.spin]))(sides))
    maker.runner.release_inputs()
    for source in (source for job in jobs for channel in job.channels for source in channel.maps.sources):
        if isinstance(source, FileSource):
            source.require_unchanged()
    for graph in GRAPHS:
        for made in make_together([(maker, name, stage(sides)) for name, stage in graph]):
            sealed |= made
    return sides
