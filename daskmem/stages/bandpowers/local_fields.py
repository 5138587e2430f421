"""The local fields under the analysis taper, and their noise there."""

from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, in_one_task
from daskmem.io.store.layout import whole
from daskmem.stages.analysis.taper import analysis_taper
from daskmem.stages.estimates.local_noise import map_noise
from daskmem.stages.estimates.local_spectra import VERSIONS, field_nside
from daskmem.stages.job import Job
from daskmem.stages.local.errors import local_errors
from daskmem.stages.local.weight_maps import weight_maps
from daskmem.stages.needlets import needlets
from daskmem.stages.spectra.estimators import MapNoise
from daskmem.stages.spectra.masked_field import tapered_field
from daskmem.stages.stage import Fitting, stage


def _is_used(job: Job) -> bool:
    return bool(job.spectra and job.local)


@stage("tapering", "analysis_local/{}", *VERSIONS, needlets, analysis_taper, when=_is_used)
def analysis_local(context: Fitting) -> list[Product]:
    """alm (version, mode): the field and any half-difference, through the sharpest channel's window."""
    job, nside = context.job, field_nside(context.job)
    inputs = needlets(context)[-1].sharpest, analysis_taper(context, nside), nside, job.lmax, job.spin
    by_part = [[own(part) for part in context.parts] for own in VERSIONS[: 1 + job.has_splits]]
    return [
        context.product(name, tapered_field, [[part[name] for part in own] for own in by_part], *inputs)
        for name in job.local_names
    ]


@stage(
    "tapering",
    "analysis_local_noise/{}",
    local_errors,
    weight_maps,
    analysis_taper,
    when=_is_used,
    per="part",
    filler=True,
)
def local_noise(context: Fitting) -> list[Product]:
    """The arrays of `MapNoise`."""
    job = context.job
    rest = analysis_taper(context, field_nside(job)), job.split
    return [
        context.product(
            name, _noise, job.lmax, local_errors(context, name), weight_maps(context, name), *rest
        )
        for name in job.local_names
    ]


def _noise(draft: Draft, lmax: int, *inputs: Any) -> Delayed:
    layouts = dict.fromkeys(MapNoise._fields, whole(ell=lmax + 1)) | {"sums": whole(term=7)}
    return in_one_task(draft, layouts, _as_arrays, noise=map_noise(*inputs))


def _as_arrays(noise: MapNoise) -> dict[str, np.ndarray]:
    return noise._asdict()
