"""The fields on the CAR grid of a template, in the store and as files."""

from functools import cache
from typing import IO, Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Reader
from daskmem.engine.car_transforms import car_synthesis, rotation
from daskmem.engine.recipes import as_file
from daskmem.engine.streaming import all_parts
from daskmem.io.maps import frames
from daskmem.io.maps.car_header import CarTemplate
from daskmem.io.maps.car_writer import write_car
from daskmem.io.maps.healpix_writer import Cards, map_cards
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import spans
from daskmem.kernels.sphere.spin import STOKES
from daskmem.sky.beams import map_window
from daskmem.stages.channels.map_set import MapSet
from daskmem.stages.outputs.synthesis import LAST_SEPARATOR, cut_short
from daskmem.stages.stage import Context, Stage, by_part

_FIELDS = {"data": "car_fields/{}", "given": "car_fields/{}"}


@cache
def car_maps(maps: MapSet) -> Stage:
    """T (any stokes, row, column), with the output beam and in the template's frame."""
    fields = LAST_SEPARATOR.on(maps).fields

    @maps.stage("synthesis", _FIELDS, fields, when="car")
    def products(context: Context) -> list[Product]:
        job, parts = context.job, [fields(part) for part in context.parts]
        assert job.car
        turn = frames.rotation(job.frame, job.car.frame) if job.frame not in ("", job.car.frame) else None
        window = cut_short(map_window(job.fwhm_arcmin, None, job.lmax, job.spin), job.spin)
        how = (
            job.lmax,
            window,
            job.car.grid,
            job.largest_nside,
            job.map_dtype,
            job.spin,
            job.resampling.pixel_window,
        )
        return [
            context.product(
                name, _synthesise, all_parts([part[name] for part in parts]), turn, job.lmax, job.spin, how
            )
            for name in job.field_names
            if name in job.mapped
        ]

    return products


def _synthesise(
    draft: Draft, read: Reader, turn: np.ndarray | None, lmax: int, spin: int, how: tuple[Any, ...]
) -> Delayed:
    if turn is None:
        return car_synthesis(draft, read, *how)
    turned = draft.scratch(draft.plan.mode_layout(lmax, spin=spin))
    return car_synthesis(draft, turned.span, *how, after=rotation(draft, read, lmax, turn, turned))  # type: ignore[misc]


def car_files(run: Context, maps: MapSet) -> list[Product]:
    """maps/<field>_car.fits. A plane is zero if the field lacks that Stokes parameter."""
    if not (template := run.job.car):
        return []
    stokes, products = "".join(STOKES[job.spin] for job in run.jobs), []
    for name, field in {
        own.name: own for job in run.jobs for own in job.fields if own.name in job.mapped
    }.items():
        planes: list[StoredArray | None] = []
        for spin in run.spins:
            stored = car_maps(maps)(spin, name)["T"] if name in spin.job.mapped else None
            planes += by_part(stored, spin.job.spin) if stored else [None] * len(STOKES[spin.job.spin])
        cards = map_cards(name, field.unit, template.frame, run.job.fwhm_arcmin, field.reference_ghz)
        path = f"maps/{name}_car.fits"
        products.append(run.product(path, as_file, path, _write, template, planes, cards, stokes))
    return products


def _write(
    file: IO[bytes], template: CarTemplate, planes: list[StoredArray | None], cards: Cards, stokes: str
) -> None:
    first = next(plane for plane in planes if plane)
    blocks = (
        plane[start:stop] if plane else np.zeros((stop - start, template.grid.columns))
        for plane in planes
        for start, stop in spans(template.grid.rows, first.grid.chunks[-2])
    )
    write_car(
        file, template, np.result_type(*(plane.dtype for plane in planes if plane)), blocks, cards, stokes
    )
