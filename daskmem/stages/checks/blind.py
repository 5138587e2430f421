"""A check of the model's CMB against a blind one, from the cross-spectra alone."""

from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, task
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.per_mode.blind import gaps
from daskmem.kernels.spectra.coupling import MaskCoupling, by_pairs
from daskmem.stages.channels.alm import cross_spectra
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.job import Job
from daskmem.stages.noise.splits import shared_noise
from daskmem.stages.per_mode.fit import fitted_mixing
from daskmem.stages.per_mode.linearisation import Linearisation, linearisation
from daskmem.stages.spectra.cross_spectra import CrossSpectra
from daskmem.stages.stage import Fitting, stage

_SPECTRA = cross_spectra(DATA)


def _modelled_cmb(job: Job) -> list[int]:
    """The row of the first CMB, if the per-mode solve finds it."""
    return [
        row
        for row in [i for i, field in enumerate(job.fields) if field.kind == "cmb"][:1]
        if job.has_model and row not in job.local
    ]


@stage(
    "errors", "guard", _SPECTRA, linearisation, shared_noise, fitted_mixing, when=_modelled_cmb, per="part"
)
def blind_check(context: Fitting) -> list[Product]:
    """No arrays. The summary has the gap in each octave of l."""
    job, spectra, (field,) = context.job, _SPECTRA(context), _modelled_cmb(context.job)
    inputs = spectra, linearisation(context), field, shared_noise(context).white
    given = (
        job.windows * job.is_shared,
        fitted_mixing(context)[:, field],
        job.output_window * spectra.clear_of_edges(),
    )
    return [context.product("", _check, *inputs, *given)]


def _check(draft: Draft, spectra: CrossSpectra, linear: Linearisation, field: int, *rest: Any) -> Delayed:
    leaked = spectra.in_shares(draft.plan, _leaked, spectra, linear.model["gain"], field)
    return task(_compare, spectra, linear, field, *rest, leaked=leaked)


def _leaked(spectra: CrossSpectra, gain: StoredArray, field: int, share: slice) -> np.ndarray:
    """A cut mixes multipoles, and so puts some CMB in the differences of unlike beams."""
    coupling, cmb = spectra.coupling(), gain[:][:, :, field]
    return by_pairs(lambda own: coupling.couple(own) - own, share, cmb[:, :, None] * cmb[:, None])


def _compare(
    spectra: CrossSpectra,
    linear: Linearisation,
    field: int,
    white: np.ndarray,
    windows: np.ndarray,
    mixing: np.ndarray,
    output_window: np.ndarray,
    leaked: np.ndarray,
) -> dict[str, Any]:
    gain, coupling, solve = linear.model["gain"][:], spectra.coupling(), linear.solve()
    noise = coupling.couple_noise(linear.model["noise"][:], white)
    modelled = (
        gain @ gain.mT + leaked + np.where(np.isfinite(noise), noise, 0)[:, :, None] * np.eye(len(mixing))
    )
    weights, error = solve.filter()[:, field], solve.error_power()[:, field]
    fraction = coupling.sky_fraction if isinstance(coupling, MaskCoupling) else None
    found = gaps(spectra.values(), modelled, weights, windows, mixing, error, output_window, fraction)
    return {"gaps": [gap._asdict() for gap in found]}
