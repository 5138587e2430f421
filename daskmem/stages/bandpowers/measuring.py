"""The bandpowers of every pair of parts: of each field with itself, and of the channels with each other."""

from itertools import groupby

import numpy as np
from dask.delayed import Delayed

from daskmem.base.errors import InputError
from daskmem.engine import Draft, Product, Sealed, Summary, task
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import Axis, Layout, whole
from daskmem.kernels.spectra import bandpowers as kernels
from daskmem.kernels.spectra.bandpowers import Binned, Maps
from daskmem.kernels.spectra.power import cross_power
from daskmem.kernels.sphere.modes import spans
from daskmem.stages.analysis.channels import analysis_alm, analysis_noise, bins_channels
from daskmem.stages.analysis.geometry import read_geometry, stored_geometry
from daskmem.stages.bandpowers.local_fields import analysis_local, local_noise
from daskmem.stages.bandpowers.measurement import Measurement, Source
from daskmem.stages.bandpowers.tracers import Channels, LocalField, Model
from daskmem.stages.channels.alm import zero_alm
from daskmem.stages.channels.differences import HALF_DIFFERENCES
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.needlets import needlets
from daskmem.stages.per_mode.prior import model, with_templates
from daskmem.stages.spectra.cross_spectra import summed_power
from daskmem.stages.stage import Fitting, stage, view
from daskmem.stages.tensors.posterior import tensor_posterior

_DATA, _DIFFERENCES = analysis_alm(DATA), analysis_alm(HALF_DIFFERENCES)
_COLUMNS = 256  # bandpowers that one task couples


@view(analysis_local, local_noise, needlets, when="local")
def _local_fields(context: Fitting) -> list[Source]:
    job, sharpest, found = context.job, needlets(context)[-1].sharpest, list[Source]()
    for field in (job.fields[i] for i in job.local):
        rows = context.own(analysis_local(context, field.name)["alm"]).rows()
        inputs = np.pad(sharpest, (0, job.lmax + 1 - len(sharpest))), local_noise(context, field.name)
        found.append(LocalField([field.name], rows[:1], rows[1:], *inputs, field.kind == "cmb"))
    return found


@view(_DATA, _DIFFERENCES, analysis_noise, model, when=bins_channels)
def _channels(context: Fitting) -> list[Source]:
    job, fitted = context.job, None
    assert job.spectra
    fields = [i for i in range(len(job.fields)) if job.has_model and i not in job.local]
    if fields:
        blocks = with_templates(context, job.cut_sky_blocks or job.blocks) if job.spectra.is_tapered else ()
        fitted = Model(
            model(context), fields, np.array([f.kind == "cmb" for f in job.fields]), blocks, job.windows
        )
    names = [job.field_names[i] for i in fields] + job.channel_names * job.spectra.of_channels
    alm = _DATA(context), _DIFFERENCES(context) if context.has(_DIFFERENCES) else []
    noise = analysis_noise(context), job.split
    return [Channels(names, *alm, job.windows, job.cmb_mixing, *noise, fitted, job.spectra.of_channels)]


@stage(
    "bandpowers",
    "bandpowers",
    _local_fields,
    _channels,
    stored_geometry,
    tensor_posterior,
    when="spectra",
    per="run",
)
def bandpowers(run: Fitting) -> list[Product]:
    """C_l (spectrum, band), with its windows and covariance. The summary lists the spectra."""
    assert run.job.spectra
    parts, last = [part for spin in run.spins for part in spin.parts], run.spins[-1]
    sources = [
        (p.part, own) for p in parts for kind in (_local_fields, _channels) if p.has(kind) for own in kind(p)
    ]
    r = max(tensor_posterior(last).summary["fitted"]["r"]["value"], 0) if last.has(tensor_posterior) else 0
    channels = [name for job in run.jobs for name in job.channel_names] * run.job.spectra.of_channels
    rest = stored_geometry(run), run.job.spectra.bins, run.job.windows.max(axis=1), r
    return [run.product("", _measure, Measurement(sources, channels, *rest))]


def _measure(draft: Draft, measurement: Measurement) -> Delayed:
    sources, lmax = [source for _, source in measurement.sources], measurement.lmax
    spectra = summed_power(draft.plan, cross_power, [row for own in sources for row in own.rows], lmax)
    halves = [row for own in sources for row in own.differences or [zero_alm] * len(own.rows)]
    differences = (
        summed_power(draft.plan, cross_power, halves, lmax)
        if any(own.differences for own in sources)
        else None
    )
    edges, pairs, parts = measurement.edges(), measurement.pairs, [part for _, part in measurement.labels]
    prepared = task(_prepare, measurement, edges, spectra=spectra, differences=differences)
    alike = [list(group) for _, group in groupby(pairs, lambda pair: parts[pair[0]] + parts[pair[1]])]
    size = max(_COLUMNS // (len(edges) - 1), 1)
    groups = [own[slice(*span)] for own in alike for span in spans(len(own), size)]
    count, bands = len(pairs), len(edges) - 1
    spectrum, band = Axis("spectrum", count, 1), Axis("band", bands)
    out = {name: draft.array(name, whole(spectrum=count, band=bands)) for name in ("C_l", "leftover")}
    out["measured"] = draft.array("measured", whole(bool, spectrum=count, band=bands))
    windows = draft.array("windows", Layout(float, (spectrum, band, Axis("ell", lmax + 1))))
    others = Axis("other_spectrum", count), Axis("other_band", bands)
    covariance = draft.array("covariance", Layout(float, (spectrum, band, *others)))
    found = [
        task(_of_group, measurement.geometry, edges, group, windows, pairs.index(group[0]), prepared=prepared)
        for group in groups
    ]
    return task(_finish, out, covariance, measurement, edges, prepared=prepared, found=found)


Prepared = tuple[Maps, np.ndarray, np.ndarray]  # with the results of `total_power`


def _prepare(
    measurement: Measurement, edges: list[int], spectra: np.ndarray, differences: np.ndarray | None
) -> Prepared:
    maps = measurement.maps(spectra, differences)
    return maps, *kernels.total_power(maps, edges, read_geometry(measurement.geometry, measurement.lmax))


def _of_group(
    stored: Sealed | None,
    edges: list[int],
    pairs: list[tuple[int, int]],
    out: StoredArray,
    first: int,
    prepared: Prepared,
) -> Binned:
    """The windows go straight to the store."""
    maps, total, _ = prepared
    found = kernels.bandpowers(maps, total, pairs, edges, read_geometry(stored, len(total) - 1))
    out[first : first + len(pairs)] = found.windows
    return found._replace(windows=np.zeros(0))


def _finish(
    out: dict[str, StoredArray],
    covariance: StoredArray,
    measurement: Measurement,
    edges: list[int],
    prepared: Prepared,
    found: list[Binned],
) -> Summary:
    joined = Binned(*map(np.concatenate, zip(*found, strict=True)))
    labels, pairs = measurement.labels, measurement.pairs
    if not joined.measured.any():
        raise InputError(f"spectra: every beam has died out before l = {edges[1]}; give lower `bins`")
    for name, target in out.items():
        target[:] = getattr(joined, name)
    for row in range(len(pairs)):
        covariance[row] = kernels.covariance_rows(joined.root, joined.leftover, pairs, prepared[2], row)
    spectra = [[labels[a][0], labels[b][0], labels[a][1] + labels[b][1]] for a, b in pairs]
    fraction = read_geometry(measurement.geometry, measurement.lmax).sky_fraction
    return {"edges": edges, "spectra": spectra, "sky_fraction": float(fraction)}
