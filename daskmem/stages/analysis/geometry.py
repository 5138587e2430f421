"""What the analysis taper does to spectra: how it couples multipoles, and how many modes it leaves."""

from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.base.errors import InputError
from daskmem.engine import Draft, Product, Sealed, analysis, in_one_task
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.io.tables.theory import cmb_spectrum
from daskmem.kernels.spectra.geometry import PAIRS, SIMULATED_LMAX, Geometry, TaperGeometry, simulated_scatter
from daskmem.kernels.spectra.power import auto_power
from daskmem.kernels.sphere.modes import Span, first_mode, multipoles
from daskmem.stages.analysis.taper import analysis_taper, is_tapered, taper_alm
from daskmem.stages.noise.splits import channel_noise
from daskmem.stages.spectra.cross_spectra import summed_power
from daskmem.stages.spectra.taper import SoftTaper
from daskmem.stages.stage import Fitting, stage, view

_CLEANING = 3  # roughly the noise power in a cleaned map, over that in the channels' weighted mean
_VANISHED = 1e-16  # C_0 of a taper's square


def best_noise(context: Fitting) -> np.ndarray:
    """(l), in uK_CMB^2 with no beam: that of the channels' weighted mean."""
    weights = (context.job.windows * context.job.cmb_mixing) ** 2 / channel_noise(context).power
    return 1 / np.maximum(weights.sum(axis=1), 1e-30)


@stage(
    "analysis mask", "analysis/geometry", taper_alm, analysis_taper, channel_noise, when=is_tapered, per="run"
)
def _geometry(run: Fitting) -> list[Product]:
    """The spectra (l) of the `taper` and of its `square`, and `scatter` (pair, l, l) at low l."""
    lmax, top, typical = run.job.lmax, min(run.job.lmax, SIMULATED_LMAX), {}
    for part in (part for spin in run.spins for part in spin.parts):
        power = cmb_spectrum(lmax, 2 * part.part) + _CLEANING * best_noise(part)
        typical[part.part] = (power * part.job.windows.max(axis=1) ** 2 * (np.arange(lmax + 1) > 1))[
            : top + 1
        ]
    nside = run.job.input_nsides[-1]
    return [
        run.product("", _measure, taper_alm(run)["alm"], analysis_taper(run, nside), nside, lmax, typical)
    ]


def _measure(
    draft: Draft, alm: StoredArray, taper: SoftTaper, nside: int, lmax: int, typical: dict[str, np.ndarray]
) -> Delayed:
    square = draft.scratch(draft.plan.mode_layout(lmax, np.complex64))
    draft.compute(analysis(draft, partial(taper.times, taper.T.span), nside, lmax, square.put, single=True))
    powers, size = (
        summed_power(draft.plan, auto_power, [alm.span, square.span], lmax),
        Geometry.simulated_size(lmax),
    )
    layouts = dict.fromkeys(("taper", "square"), whole(ell=lmax + 1))
    layouts["scatter"] = whole(pair=len(PAIRS), low_ell=size, other_low_ell=size)
    return in_one_task(draft, layouts, _describe, alm, lmax, typical, powers=powers)


def _describe(
    alm: StoredArray, lmax: int, typical: dict[str, np.ndarray], powers: np.ndarray
) -> dict[str, Any]:
    if powers[0, 1] < _VANISHED:
        raise InputError("spectra: the analysis mask is too small to be apodised at this lmax; widen it")
    top = min(lmax, SIMULATED_LMAX)
    modes: Span = 0, first_mode(lmax, top + 1)
    low = alm.span(modes)[multipoles(lmax, modes) <= top]
    scatter = simulated_scatter(low, typical, Geometry.simulated_size(lmax))
    return {"taper": powers[:, 0], "square": powers[:, 1], "scatter": scatter}


@view(_geometry)
def stored_geometry(context: Fitting) -> Sealed | None:
    """For `read_geometry`, which a task calls."""
    return _geometry(context) if context.has(_geometry) else None


def read_geometry(stored: Sealed | None, lmax: int) -> Geometry:
    return (
        TaperGeometry(*(stored[name][:] for name in ("taper", "square", "scatter")))
        if stored
        else Geometry(lmax)
    )
