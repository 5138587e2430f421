"""A finished run as a job and its products, from its store alone: its input files may be gone."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskmem.base.errors import InputError
from daskmem.engine.products import Sealed
from daskmem.io.maps.sources import ArraySource
from daskmem.io.store.ownership import Ledger
from daskmem.io.store.reading import kind_of
from daskmem.kernels.sphere.rings import highest_multipole
from daskmem.result.parts import Part
from daskmem.result.result import Result
from daskmem.sky.bands import Band
from daskmem.sky.fields import Field
from daskmem.sky.laws import Law
from daskmem.sky.units import parse_unit
from daskmem.stages.context import Context
from daskmem.stages.job import ChannelMaps, ChannelModel, Job

_NEEDED = {"maps", "rings", "split_variance", "cut", "filled_alm", "cells", "local_filters"}
_NEEDED |= {"weights", "model", "alpha", "unit_filters"}


@dataclass(frozen=True)
class _Recorded(Law):
    """What a run's description says of a field's law. Its spectrum is in the stored weights."""

    unit: str  # type: ignore[misc]
    reference_ghz: float | None

    def intensity(self, ghz: np.ndarray) -> np.ndarray:
        raise TypeError("a finished run keeps no spectral laws")


def contexts_of(result: Result) -> list[Context]:
    """For each side. Its job's channels have no maps yet, and nothing that was only needed for fitting."""
    run, store = result._run, result._store
    if run.get("applied"):
        raise InputError(f"{result.folder} is itself a result of `apply`; use {run['applied']['to']}")
    paths = run.get("products") or Ledger.of(store).arrays  # the first release listed none
    sealed = {path: _sealed(result, path) for path in paths if kind_of(path) in _NEEDED}
    if result.local and not any(kind_of(path) == "local_filters" for path in sealed):
        raise InputError(f"the run in {result.folder} has no stored filters; run the separation again")
    return [Context(_job(result, side), sealed) for side in result._sides]


def _sealed(result: Result, path: str) -> Sealed:
    store = result._store
    record = store.record(path)
    if record is None or record.key != result._run.get("products", {}).get(path, record.key):
        raise InputError(f"{path} in {result.folder} is missing or damaged; run the separation again")
    names = store.attributes(path).get("chunk_files", record.arrays)
    return Sealed(
        record.key, record.summary, {n: replace(store.array(path, n), key=record.key) for n in names}
    )


def _job(result: Result, side: Part) -> Job:
    run, lmax, settings = side.side, result.lmax, result._run["settings"]
    solver = settings["solver"]
    fields = tuple(
        Field(f["name"], f["kind"], _Recorded(f["unit"], f["reference_ghz"])) for f in run["fields"]
    )
    count = len(run["channels"])
    return Job(
        spin=side.spin,
        suffix="",
        lmax=lmax,
        channels=tuple(_channel(entry, lmax) for entry in run["channels"]),
        fields=fields,
        mixing=np.zeros((count, len(fields))),
        cmb_mixing=np.zeros(count),
        unbiased=side.has("unit_filters"),
        local=tuple(map(side.names("fields").index, side.names("local"))),
        smooth_fill=run.get("filled", False),
        subtract="none" if side.spin else settings["subtract"],
        method=solver["method"],
        per_mode_weights=solver["weights"] == "per-mode",
        coupled_iterations=solver["coupled_iterations"],
        coupled_tolerance=solver["coupled_tolerance"],
        coupled_from_filled=(run["coupled"] or {}).get("from_filled", False),
        coupled_least_say=(run["coupled"] or {}).get("least_say", 0.0),
        nside=result.nside,
        fwhm_arcmin=result.fwhm_arcmin,
        output_window=side.output_window(),
        residual_nside=1,
        frame=run["frame"],
        mapped=frozenset(side.names("mapped")),
    )


def _channel(entry: dict[str, Any], lmax: int) -> ChannelModel:
    maps = ChannelMaps(
        entry["name"],
        ArraySource(np.empty(0, np.float32), entry["nside"]),
        None,
        None,
        "uniform",
        1,
        True,
        (),
    )
    unit, band, ones = parse_unit(entry["unit"]), Band.single(entry["frequency_ghz"]), np.ones(lmax + 1)
    top = entry.get("top", highest_multipole(entry["nside"], lmax))
    return ChannelModel(maps, unit, band, entry["fwhm_arcmin"], False, True, ones, ones, top)
