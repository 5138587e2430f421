"""A check of the model's CMB against a blind one, from the cross-spectra alone."""

from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product, Sealed
from daskmem.engine.tasks import task
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.per_mode.blind import gaps
from daskmem.kernels.spectra.coupling import by_pairs
from daskmem.stages.channels.ring_sums import white_noise
from daskmem.stages.context import Context
from daskmem.stages.per_mode.estimates import Linearisation
from daskmem.stages.spectra.cross_spectra import in_shares, is_clear_of_edges, mask_coupling


def guard(context: Context) -> list[Product]:
    """guard: no arrays. Its summary has the gap in each octave of l."""
    job = context.job
    field = next((i for i, field in enumerate(job.fields) if field.kind == "cmb"), None)
    if field is None or field in job.local:
        return []
    inputs = context["cross_spectra"], Linearisation.of(context), field, white_noise(context)
    given = job.windows, context.mixing[:, field], job.output_window * is_clear_of_edges(context)
    return [Product("guard", _guard, *inputs, *given)]


def _guard(draft: Draft, cross_spectra: Sealed, linear: Linearisation, field: int, *rest: Any) -> Delayed:
    leaked = in_shares(draft.plan, cross_spectra, _leaked, linear.model["gain"], field)
    return task(_compare, cross_spectra, linear, field, *rest, leaked=leaked)


def _leaked(cross_spectra: Sealed, gain: StoredArray, field: int, share: slice) -> np.ndarray:
    """A cut mixes multipoles, and so puts some CMB in the differences of unlike beams."""
    coupling, cmb = mask_coupling(cross_spectra), gain[:][:, :, field]
    assert coupling
    return by_pairs(lambda own: coupling.couple(own) - own, share, cmb[:, :, None] * cmb[:, None])


def _compare(
    cross_spectra: Sealed,
    linear: Linearisation,
    field: int,
    white: np.ndarray,
    windows: np.ndarray,
    mixing: np.ndarray,
    output_window: np.ndarray,
    leaked: np.ndarray | None,
) -> dict[str, Any]:
    gain, noise, coupling = linear.model["gain"][:], linear.model["noise"][:], mask_coupling(cross_spectra)
    modelled = gain @ gain.mT
    if coupling:
        modelled += leaked
        noise = coupling.couple_noise(noise, white)
    modelled += np.where(np.isfinite(noise), noise, 0)[:, :, None] * np.eye(len(mixing))
    solve = linear.solve()
    weights, fraction = solve.filter()[:, field], coupling.sky_fraction if coupling else None
    found = gaps(
        cross_spectra["TT"][:],
        modelled,
        weights,
        windows,
        mixing,
        solve.error_power()[:, field],
        output_window,
        fraction,
    )
    return {"gaps": [gap._asdict() for gap in found]}
