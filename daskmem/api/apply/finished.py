"""What `apply` needs of a finished run, from its store alone: its input files may be gone."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from daskmem.base.errors import InputError
from daskmem.engine.products import Sealed
from daskmem.io.maps.car_header import CarTemplate
from daskmem.io.store.ownership import Ledger
from daskmem.io.store.reading import group, kind_of
from daskmem.kernels.sphere.car import CarGrid
from daskmem.kernels.sphere.rings import highest_multipole
from daskmem.result.parts import Part
from daskmem.result.result import Result
from daskmem.stages.coverage import Coverage
from daskmem.stages.job import ChannelInput, Resampling, Setup, SkyMaps
from daskmem.stages.outputs.export import applied_files
from daskmem.stages.pipeline import GOALS
from daskmem.stages.schedule import stages_behind

# Every stage of a separation. `apply` reads the products of some, and runs none.
SEPARATION = stages_behind(GOALS)


class _Field(NamedTuple):
    name: str
    unit: str
    reference_ghz: float | None


def fitted_products(result: Result) -> dict[str, Sealed]:
    run = result._run
    if run.get("applied"):
        raise InputError(f"{result.folder} is itself a result of `apply`; use {run['applied']['to']}")
    needed = {kind_of(own.makes) for own in stages_behind([applied_files], SEPARATION) & SEPARATION}
    sealed = {path: _sealed(result, path) for path in _paths(result) if kind_of(path) in needed}
    if result.local and not any(kind_of(path) == "local_filters" for path in sealed):
        raise InputError(f"the run in {result.folder} has no stored filters; run the separation again")
    return sealed


def _paths(result: Result) -> Collection[str]:
    return result._run.get("products") or Ledger.of(result._store).arrays  # the first release listed none


def _sealed(result: Result, path: str) -> Sealed:
    store = result._store
    record = store.record(path)
    if record is None or record.key != result._run.get("products", {}).get(path, record.key):
        raise InputError(f"{path} in {result.folder} is missing or damaged; run the separation again")
    names = store.attributes(path).get("chunk_files", record.arrays)
    return Sealed(
        record.key, record.summary, {n: replace(store.array(path, n), key=record.key) for n in names}
    )


def setup_of(part: Part, maps: list[SkyMaps]) -> Setup:
    """That of this part's spin, with other `maps` for its channels."""
    run, settings, coupled = part.described, part.run["settings"], part.described["coupled"] or {}
    solver, lmax, coverage = settings["solver"], run["lmax"], run.get("coverage")
    channels = (
        ChannelInput(
            own, entry.get("top", highest_multipole(entry["nside"], lmax)), angle=entry.get("angle", 0)
        )
        for own, entry in zip(maps, run["channels"], strict=False)
    )
    return Setup(
        spin=part.spin,
        lmax=lmax,
        channels=tuple(channels),
        fields=tuple(_Field(f["name"], f["unit"], f["reference_ghz"]) for f in run["fields"]),
        local=tuple(map(part.names("fields").index, part.names("local"))),
        local_priors=bool(part.names("under_priors")),
        variance_from_splits=frozenset(
            own.name for own in maps if part.has(group("split_variance", own.name))
        ),
        is_cut=coverage["is_cut"] if coverage else run["sky_fraction"] < 1,
        coverage=Coverage.from_record(coverage) if coverage else Coverage(),
        smooth_fill=run.get("filled", False),
        subtract="none" if part.spin else settings["subtract"],
        method=solver["method"],
        per_mode_weights=solver["weights"] == "per-mode",
        coupled_iterations=solver["coupled_iterations"],
        coupled_tolerance=solver["coupled_tolerance"],
        coupled_from_filled=coupled.get("from_filled", False),
        coupled_least_say=coupled.get("least_say", 0.0),
        unbiased=part.has("unit_filters"),
        nside=run["nside"],
        fwhm_arcmin=run["fwhm_arcmin"],
        output_window=part.output_window(),
        frame=run["frame"],
        resampling=Resampling(lmax, settings["pixel_window"]),
        car=CarTemplate(CarGrid(**car["grid"]), car["frame"], car["cards"])
        if (car := run.get("car"))
        else None,
        mapped=frozenset(part.names("mapped")),
    )
