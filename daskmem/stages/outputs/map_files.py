"""HEALPix FITS files, which join the maps of intensity and of polarisation."""

from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any, Literal, NamedTuple

import numpy as np

from daskmem.engine import Product, Sealed
from daskmem.engine.recipes import as_file
from daskmem.io.maps.healpix_writer import Cards, map_cards, write_map
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span, spans
from daskmem.kernels.sphere.rings import nside_of
from daskmem.kernels.sphere.spin import STOKES
from daskmem.sky.fields import Field
from daskmem.stages.analysis.taper import analysis_taper
from daskmem.stages.channels.differences import HALF_DIFFERENCES
from daskmem.stages.channels.map_set import DATA, MapSet
from daskmem.stages.estimates.errors import map_errors
from daskmem.stages.footprint.cut import footprint
from daskmem.stages.footprint.footprint import CutSky
from daskmem.stages.job import FieldLabel, Job
from daskmem.stages.outputs.confidence import confidence_maps
from daskmem.stages.outputs.foregrounds import doubted_parameter_maps, error_maps, mapped_sums, sum_maps
from daskmem.stages.outputs.parameters import parameter_maps
from daskmem.stages.outputs.synthesis import field_maps, residual_fwhm, residual_maps
from daskmem.stages.priors.errors import parameter_fwhm
from daskmem.stages.spectra.taper import SoftTaper
from daskmem.stages.stage import Context, Fitting, view

Columns = Literal["run", "own", "none"]


class Map(NamedTuple):
    """Intensity's or polarisation's share of a FITS file."""

    name: str
    array: StoredArray
    cards: Cards
    stokes: Columns = "run"  # its columns. The run's have zeros where a spin has no map


def map_files(run: Context, maps_of: Callable[[Any], Iterable[Map]]) -> list[Product]:
    shares: dict[str, dict[int, Map]] = {}
    for spin in run.spins:
        for own in maps_of(spin):
            shares.setdefault(own.name, {})[spin.job.spin] = own
    products = []
    for name, by_spin in shares.items():
        first, cards = next(iter(by_spin.values())), dict[str, Any]()
        for own in by_spin.values():
            cards = {**own.cards, **cards}
        spins = [job.spin for job in run.jobs] if first.stokes == "run" else list(by_spin)
        columns = {STOKES[s]: by_spin[s].array if s in by_spin else None for s in spins}
        columns = {"I": first.array} if first.stokes == "none" else columns
        products.append(run.product(name, as_file, name, _write_fits, columns, cards))
    return products


def _write_fits(file: IO[bytes], columns: dict[str, StoredArray | None], cards: Cards) -> None:
    arrays = [array for array in columns.values() if array]
    count, stokes = arrays[0].shape[-1], "".join(columns)

    def block(pixels: Span) -> np.ndarray:
        rows = [
            np.broadcast_to(array.span(pixels) if array else np.float32(0), (len(own), pixels[1] - pixels[0]))
            for own, array in columns.items()
        ]
        return rows[0] if len(rows) == 1 else np.concatenate(rows)

    blocks, dtype = map(block, spans(count, arrays[0].grid.chunks[-1])), (array.dtype for array in arrays)
    write_map(file, nside_of(count) or 1, np.result_type(*dtype, np.float32), blocks, cards, stokes)


def field_map(context: Context, maps: MapSet, field: FieldLabel, folder: str = "maps", **more: Any) -> Map:
    job = context.job
    cards = map_cards(field.name, field.unit, job.frame, job.fwhm_arcmin, field.reference_ghz)
    return Map(f"{folder}/{field.name}.fits", field_maps(maps)(context, field.name)["T"], {**cards, **more})


_MAPS = field_maps(DATA), field_maps(HALF_DIFFERENCES), parameter_maps, confidence_maps, residual_maps


@view(mapped_sums, sum_maps, error_maps, doubted_parameter_maps, when="local_priors")
def _maps_of_priors(context: Fitting) -> Iterator[Map]:
    job, fields = context.job, dict(zip(context.job.field_names, context.job.fields, strict=True))

    def cards_of(name: str, like: FieldLabel) -> Cards:
        return map_cards(name, like.unit, job.frame, job.fwhm_arcmin, like.reference_ghz)

    for name in (job.field_names[row] for row in job.under_priors if job.field_names[row] in job.mapped):
        yield _error_map(name, error_maps(context, name), cards_of(name, fields[name]), "run")
    for name, (first, *_) in mapped_sums(context).items():
        yield Map(f"maps/{name}.fits", sum_maps(context, name)["T"], cards_of(name, fields[first]), "own")
        yield _error_map(name, error_maps(context, name), cards_of(name, fields[first]), "own")
    for moment in job.mapped_parameters:
        name, cards = _parameter_cards(job, moment, parameter_fwhm(job))
        yield Map(
            f"maps/{name}.fits", doubted_parameter_maps(context, moment.parameter_name)["T"], cards, "none"
        )
        yield _error_map(name, error_maps(context, name), cards, "none")


def _error_map(name: str, errors: Sealed, cards: Cards, stokes: Columns) -> Map:
    content = {**cards, "CONTENT": ("rms error: noise, other components and laws", "")}
    return Map(f"errors/{name}.fits", errors["total"], content, stokes)


def _parameter_cards(job: Job, moment: Field, fwhm_arcmin: float) -> tuple[str, Cards]:
    name, unit = moment.parameter_name + job.suffix, moment.law.parameters[moment.parameter].unit
    return name, map_cards(name, unit, job.frame, fwhm_arcmin, moment.reference_ghz)


@view(*_MAPS, _maps_of_priors, map_errors, footprint, analysis_taper)
def maps_of_run(context: Fitting) -> Iterator[Map]:
    job = context.job
    note = "rms error, of the per-mode solution" if job.coupled_iterations else "rms error, in the map's unit"
    for field, error in zip(job.fields, map_errors(context), strict=True):
        if field.name not in job.mapped:
            continue
        if context.has(field_maps(HALF_DIFFERENCES)):
            remark = ("half the difference of the splits", "of those channels that have them")
            yield field_map(context, HALF_DIFFERENCES, field, "half_differences", CONTENT=remark)
        stated: dict[str, Any] = {"ERROR_QU" if job.spin else "ERRORRMS": (float(error), note)}
        yield field_map(context, DATA, field, **stated)
        if field in job.mapped_moments:
            name, cards = _parameter_cards(job, field, job.fwhm_arcmin)
            yield Map(f"maps/{name}.fits", parameter_maps(context, field.parameter_name)["T"], cards, "none")
    for field in (job.fields[index] for index in job.local if job.fields[index].name in job.mapped):
        maps = confidence_maps(context, field.name)
        cards = map_cards(field.name, field.unit, job.frame, job.fwhm_arcmin, None)
        unitless = map_cards(field.name, "", job.frame, None, None)
        for folder, array, own, content in (
            ("errors", "total", cards, "rms error: noise, foregrounds and chance"),
            ("noise", "noise", cards, "rms error: noise alone"),
            ("confidence", "trusted", unitless, "1 where the map is trusted"),
        ):
            yield Map(f"{folder}/{field.name}.fits", maps[array], {**own, "CONTENT": (content, "")})
    yield from _maps_of_priors(context) if context.has(_maps_of_priors) else ()
    subtracted = "per-mode model" if job.has_model else "fields" if job.local_priors else "local fields"
    for c in job.channels:
        cards = map_cards(c.name, str(c.unit), job.frame, residual_fwhm(job), c.frequency_ghz)
        cards = {**cards, "CONTENT": (f"data - {subtracted}", "smoothed further by BEAMFWHM")}
        yield Map(f"residuals/{c.name}.fits", residual_maps(context, c.name)["T"], cards, "own")
    if isinstance(sky := footprint(context, job.input_nsides[-1]), CutSky):
        yield Map(f"mask{job.suffix}.fits", sky.mask, map_cards("mask", "", job.frame, None, None), "none")
    if not job.suffix and isinstance(taper := analysis_taper(context, job.input_nsides[-1]), SoftTaper):
        yield Map("analysis_mask.fits", taper.T, map_cards("weight", "", job.frame, None, None), "none")
