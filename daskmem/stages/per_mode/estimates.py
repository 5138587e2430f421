"""Spectra, errors and chi^2 by multipole."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product, Sealed
from daskmem.engine.recipes import in_one_task
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.linear import prior_factor
from daskmem.kernels.per_mode.entropy import GAUSSIAN_ALPHA
from daskmem.kernels.per_mode.linearised import LinearisedSolve
from daskmem.kernels.per_mode.prior_fit import Block, fit_prior
from daskmem.kernels.spectra.estimates import (
    filter_errors,
    signal_spectra,
    unbiased_spectra,
    unit_filters,
)
from daskmem.stages.channels.ring_sums import ring_summaries, white_noise
from daskmem.stages.context import Context
from daskmem.stages.footprint.cut import sky_fraction, weighted_fraction
from daskmem.stages.local.cells import local_path
from daskmem.stages.per_mode.weights import stored_weights
from daskmem.stages.spectra.cross_spectra import in_shares, mask_coupling, spectra_layouts


def field_spectra(context: Context) -> list[Product]:
    """spectra, of every field. That of a local field is its own, and not the model's."""
    local = _of_local_fields(context, "local_spectra")
    if context.job.has_model:
        return [_spectra_product(context, local)]
    return [_stacked_product(context, "spectra", local, ("TT", "sigma"))]


def field_errors(context: Context) -> list[Product]:
    """errors, likewise."""
    local = _of_local_fields(context, "local_errors")
    if context.job.has_model:
        return [_errors_product(context, local)]
    return [_stacked_product(context, "errors", local, ("TT", "response"))]


def _of_local_fields(context: Context, parent: str) -> dict[int, Sealed]:
    return {i: context[local_path(context, parent, i)] for i in context.job.local}


def _stacked_product(
    context: Context, path: str, local: dict[int, Sealed], names: tuple[str, ...]
) -> Product:
    layout = whole(ell=context.job.lmax + 1, field=len(context.job.fields))
    return Product(path, in_one_task, dict.fromkeys(names, layout), _stacked, local, names)


def _stacked(local: dict[int, Sealed], names: tuple[str, ...]) -> dict[str, np.ndarray]:
    return {name: np.column_stack([product[name][:] for product in local.values()]) for name in names}


def _spectra_product(context: Context, local: dict[int, Sealed]) -> Product:
    """spectra: TT and sigma (l, field), and what spectra between parts need."""
    job, white, unevenness = context.job, white_noise(context), ring_summaries(context, "unevenness")
    splits = context.get("difference_spectra"), job.split
    refit = job.cut_sky_blocks if sky_fraction(context) < 1 else ()
    refit = refit or (job.blocks if job.split.any() else ())  # a prior takes up whatever noise is not stated
    blocks = context.shaped(refit or job.blocks)
    inputs = context["cross_spectra"], context["model"], white, *splits
    return Product("spectra", _spectra_recipe, inputs, unevenness, blocks, bool(refit), local)


def _spectra_recipe(draft: Draft, measured: tuple[Any, ...], *rest: Any) -> Delayed:
    ell, channels, fields = measured[1]["response"].shape
    signal = in_shares(draft.plan, measured[0], _without_the_cut, *measured[1:])
    layouts = spectra_layouts(ell - 1, fields, channels)
    return in_one_task(draft, layouts, _spectra, *measured, *rest, signal=signal)


def _less_differences(cross_spectra: Sealed, differences: Sealed | None) -> np.ndarray:
    """Which leaves the splits' cross-spectra."""
    return cross_spectra["TT"][:] - (differences["TT"][:] if differences else 0)


def _without_the_cut(
    cross_spectra: Sealed,
    model: Sealed,
    white: np.ndarray,
    differences: Sealed | None,
    split: np.ndarray,
    share: slice,
) -> np.ndarray:
    coupling, noise = mask_coupling(cross_spectra), np.where(split, 0, model["noise"][:])
    assert coupling
    return signal_spectra(
        _less_differences(cross_spectra, differences), noise, white * ~split, coupling, share
    )


def _spectra(
    cross_spectra: Sealed,
    model: Sealed,
    white: np.ndarray,
    differences: Sealed | None,
    split: np.ndarray,
    unevenness: np.ndarray,
    blocks: tuple[Block, ...],
    refit: bool,
    local: dict[int, Sealed],
    signal: np.ndarray | None,
) -> dict[str, Any]:
    spectra = _less_differences(cross_spectra, differences)
    noise, response, prior = (model[name][:] for name in ("noise", "response", "prior"))
    coupling = mask_coupling(cross_spectra)
    seen = coupling.couple_noise(noise, white) if coupling else noise

    def of_splits(power: np.ndarray) -> np.ndarray:
        """The noise that will be subtracted is put in first, so it only sets weights and errors."""
        return np.where(np.isfinite(power) & split, power, 0)[:, :, None] * np.eye(len(split))

    if refit:
        fitted = [index for block in blocks for index in block.fields]
        prior[:, fitted] = prior[:, :, fitted] = 0
        fraction = coupling.sky_fraction if coupling else 1
        prior += fit_prior(spectra + of_splits(seen), seen, response, prior_factor(prior), blocks, fraction)
    found = unbiased_spectra(
        (spectra if signal is None else signal) + of_splits(noise),
        noise,
        unevenness,
        response,
        prior_factor(prior),
        blocks,
        coupling,
        split[None],
    )
    for field, own in local.items():
        found.TT[:, field], found.sigma[:, field] = own["TT"][:, 0], own["sigma"][:, 0]
    return found._asdict()


def _errors_product(context: Context, local: dict[int, Sealed]) -> Product:
    """errors: TT and response (l, field), and chi2 and chi2_expected (l)."""
    job, by_l = context.job, whole(ell=context.job.lmax + 1)
    layouts = dict.fromkeys(("TT", "response"), whole(ell=job.lmax + 1, field=len(job.fields)))
    layouts |= {"chi2": by_l, "chi2_expected": by_l}
    # Beside a cut the residuals ring whatever the model, and local fields leave others than the model's.
    is_plain = sky_fraction(context) == 1 and not local
    misfit = context["solution"]["residual_power"] if is_plain else context["cross_spectra"]["TT"]
    inputs = Linearisation.of(context), misfit, local, context.get("unit_filters")
    return Product("errors", in_one_task, layouts, _errors, *inputs)


def unit_response(context: Context) -> list[Product]:
    """unit_filters: T (l, field, channel), if the maps are to be unbiased."""
    job = context.job
    layouts = {"T": whole(ell=job.lmax + 1, field=len(job.fields), channel=len(job.channels))}
    inputs = context["model"], ring_summaries(context, "noise_power")
    return [Product("unit_filters", in_one_task, layouts, _unit_filters, *inputs)] if job.unbiased else []


def _unit_filters(model: Sealed, level: np.ndarray) -> dict[str, np.ndarray]:
    return {"T": unit_filters(model["response"][:], level * model["noise_transfer"][:], model["factor"][:])}


@dataclass(frozen=True)
class Linearisation:
    model: Sealed
    assumed: np.ndarray  # (channel): the white noise that the weights stand for
    softness: float

    @classmethod
    def of(cls, context: Context) -> "Linearisation":
        # Averaged over m, w_lm is its scale / (4 pi). A cut lowers the weights and the data alike.
        assumed = 4 * np.pi / np.array(stored_weights(context).scale)
        assumed *= weighted_fraction(context) if context.job.per_mode_weights else 1
        return cls(context["model"], assumed, GAUSSIAN_ALPHA / context["alpha"].summary["alpha"])

    def solve(self, known: Sequence[int] = ()) -> LinearisedSolve:
        noise, transfer, response, factor = (
            self.model[n][:] for n in ("noise", "noise_transfer", "response", "factor")
        )
        factor[:, :, list(known)] = 0
        return LinearisedSolve(noise, self.assumed * transfer, response, factor, self.softness)


def _errors(
    linear: Linearisation, misfit: StoredArray, local: dict[int, Sealed], unbiased: Sealed | None
) -> dict[str, Any]:
    """`misfit` is the residuals' power (l, channel), or the data's cross-spectra (l, channel, channel)."""
    solve, known = linear.solve(), list(local)
    chi2 = (
        np.sum(misfit[:] / linear.model["noise"][:], axis=1)
        if len(misfit.shape) == 2
        else solve.chi2(misfit[:])
    )
    matrix, noise, factor = (linear.model[name][:] for name in ("response", "noise", "factor"))
    if unbiased:
        filters = unbiased["T"][:]
        power, response = (
            filter_errors(filters, matrix, noise, factor),
            np.where(filters.any(axis=2), 1.0, 0.0),
        )
    elif local:
        weights, leftover = (
            np.stack([e[name][:] for e in local.values()], axis=1) for name in ("weights", "leftover")
        )
        rest = linear.solve(known)
        power, response = rest.error_power_given(matrix[:, :, known], weights, leftover), rest.response()
    else:
        power, response = solve.error_power(), solve.response()
    for field, own in local.items():
        power[:, field], response[:, field] = own["TT"][:], own["response"][:]
    return {"TT": power, "response": response, "chi2": chi2, "chi2_expected": solve.expected_chi2()}


def map_errors(context: Context) -> np.ndarray:
    """The rms error (field) of the output maps: of I, or of each of Q and U."""
    ell = np.arange(context.job.lmax + 1)
    modes = (2 * ell + 1) / (4 * np.pi) * context.job.output_window**2
    return np.sqrt(modes @ np.mean([part["errors"]["TT"][:] for part in context.parts], axis=0))
