"""HEALPix FITS files, which join the maps of intensity and of polarisation."""

from collections.abc import Callable, Iterator
from typing import IO, Any, Literal, NamedTuple

import numpy as np

from daskmem.engine.products import Product
from daskmem.engine.recipes import file_product
from daskmem.io.maps.healpix_writer import Cards, map_cards, write_map
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.reading import group
from daskmem.kernels.sphere.modes import Span, spans
from daskmem.kernels.sphere.rings import nside_of
from daskmem.kernels.sphere.spin import STOKES
from daskmem.sky.fields import Field
from daskmem.stages.context import Context
from daskmem.stages.footprint.cut import seen_array
from daskmem.stages.outputs.synthesis import residual_fwhm
from daskmem.stages.per_mode.estimates import map_errors


class Map(NamedTuple):
    """Intensity's or polarisation's share of a FITS file."""

    name: str
    array: StoredArray
    cards: Cards
    stokes: Literal["run", "own", "none"] = "run"  # its columns. The run's have zeros where a side has no map


def map_files(sides: list[Context], maps_of: Callable[[Context], Iterator[Map]]) -> list[Product]:
    shares: dict[str, dict[int, Map]] = {}
    for side in sides:
        for own in maps_of(side):
            shares.setdefault(own.name, {})[side.job.spin] = own
    products = []
    for name, by_spin in shares.items():
        first, cards = next(iter(by_spin.values())), dict[str, Any]()
        for own in by_spin.values():
            cards = {**own.cards, **cards}
        spins = [side.job.spin for side in sides] if first.stokes == "run" else list(by_spin)
        columns = {STOKES[spin]: by_spin[spin].array if spin in by_spin else None for spin in spins}
        products.append(
            file_product(name, _write_fits, {"I": first.array} if first.stokes == "none" else columns, cards)
        )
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


def field_map(
    context: Context, field: Field, parent: str = "fields", folder: str = "maps", **more: Any
) -> Map:
    job = context.job
    cards = map_cards(field.name, field.unit, job.frame, job.fwhm_arcmin, field.reference_ghz)
    return Map(f"{folder}/{field.name}.fits", context[group(parent, field.name)]["T"], {**cards, **more})


def maps_of_run(context: Context) -> Iterator[Map]:
    job = context.job
    note = "rms error, of the per-mode solution" if job.coupled_iterations else "rms error, in the map's unit"
    for field, error in zip(job.fields, map_errors(context), strict=True):
        if field.name not in job.mapped:
            continue
        if job.split.any():
            remark = ("half the difference of the splits", "of those channels that have them")
            yield field_map(context, field, "half_differences", "half_differences", CONTENT=remark)
        stated: dict[str, Any] = {"ERROR_QU" if job.spin else "ERRORRMS": (float(error), note)}
        yield field_map(context, field, **stated)
        if field in job.mapped_moments:
            name, unit = field.parameter_name + job.suffix, field.law.parameters[field.parameter].unit
            cards = map_cards(name, unit, job.frame, job.fwhm_arcmin, field.reference_ghz)
            yield Map(
                f"maps/{name}.fits", context[group("parameters", field.parameter_name)]["T"], cards, "none"
            )
    for field in (job.fields[index] for index in job.local if job.fields[index].name in job.mapped):
        maps = context[group("confidence", field.name)]
        cards = map_cards(field.name, field.unit, job.frame, job.fwhm_arcmin, None)
        unitless = map_cards(field.name, "", job.frame, None, None)
        for folder, array, own, content in (
            ("errors", "total", cards, "rms error: noise, foregrounds and chance"),
            ("noise", "noise", cards, "rms error: noise alone"),
            ("confidence", "trusted", unitless, "1 where the map is trusted"),
        ):
            yield Map(f"{folder}/{field.name}.fits", maps[array], {**own, "CONTENT": (content, "")})
    subtracted = "per-mode model" if job.has_model else "local fields"
    for c in job.channels:
        cards = map_cards(c.name, str(c.unit), job.frame, residual_fwhm(job), c.frequency_ghz)
        cards = {**cards, "CONTENT": (f"data - {subtracted}", "smoothed further by BEAMFWHM")}
        yield Map(f"residuals/{c.name}.fits", context[group("residuals", c.name)]["T"], cards, "own")
    if seen := seen_array(context, job.input_nsides[-1]):
        yield Map(f"mask{job.suffix}.fits", seen, map_cards("mask", "", job.frame, None, None), "none")
