"""Unbiased power spectra of the fields and their errors, from filters that have a response of 1.

Stolyarov et al. (2005) estimate spectra from the reconstructed modes, by a method of an earlier paper. The
estimator here works on the channels' cross-spectra instead, and is the project's own
(docs/method.md, "Spectra"). Symbols are in kernels/__init__.py.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskmem.kernels.linear import inverse_root, quadratic_form, whiten, whiten_spectra
from daskmem.kernels.per_mode.prior_fit import Block
from daskmem.kernels.spectra.coupling import Coupling, MaskCoupling, by_pairs

_MODES_IN_AVERAGE, _FEW_MODES = 2000, 24
_CLEAR = 3.5  # sigmas, from which an excess begins to count


def signal_spectra(
    seen: np.ndarray, noise: np.ndarray, white: np.ndarray, coupling: Coupling, share: slice = slice(None)
) -> np.ndarray:
    """Undo the mask's coupling in the channels' cross-spectra.

        D = decouple(D_seen - N_seen) + N

    D_seen is `seen` (l, channel, channel), the masked maps' spectra over the mask's mean square. N is `noise`
    (l, channel), and N_seen is from `MaskCoupling.couple_noise`. The noise is set aside because its `white`
    part goes on far beyond lmax. So is an intensity's monopole, which was taken out before the mask was
    applied. `share` is that of `by_pairs`.
    """
    if not isinstance(coupling, MaskCoupling):
        return seen
    aside, kept = (
        np.where(np.isfinite(power), power, 0)[:, :, None] * np.eye(noise.shape[1])
        for power in (coupling.couple_noise(noise, white), noise)
    )
    if coupling.pair == "TT":
        aside[0] = kept[0] = seen[0]

    def restored(signal: np.ndarray, rest: np.ndarray) -> np.ndarray:
        return coupling.decouple(signal) * (np.arange(len(signal)) > 0)[:, None] + rest

    return by_pairs(restored, share, seen - aside, kept)


def unit_filters(response: np.ndarray, noise: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Return, for each field, the combination of channels with a response of 1 and the least other power.

        f_i = r_i^T K_i^-1 / (r_i^T K_i^-1 r_i),    K_i = R_others C_others R_others^T + N

    r_i is field i's column of R, `response`, and "others" are all the other fields. N is `noise`, and C = L
    L^T with L = `factor`. The result is (l, field, channel), and zero where a field is not seen.
    """
    return whiten(_unit_filters(whiten(response, noise), factor)[0].mT, noise).mT


def _unit_filters(response: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return those filters for whitened data, and where (l, field) each field is seen at all."""
    size = response.shape[2]
    filters = np.empty(response.mT.shape)
    for field in range(size):
        others = np.arange(size) != field
        root = inverse_root(response[:, :, others] @ factor[:, others])[1]
        filters[:, field] = (root @ (root.mT @ response[:, :, field, None]))[:, :, 0]
    passed = np.sum(filters * response.mT, axis=2)
    seen = passed > 1e-100
    return filters / np.where(seen, passed, np.inf)[:, :, None], seen


def filter_errors(
    filters: np.ndarray, response: np.ndarray, noise: np.ndarray, factor: np.ndarray
) -> np.ndarray:
    """Return the spectrum (l, field) of the error that any `filters` F (l, field, channel) leave.

        diag[(F R - 1) C (F R - 1)^T + F N F^T]

    R is `response`, N is `noise`, and C = L L^T with L = `factor`.
    """
    missed = (filters @ response - np.eye(factor.shape[1])) @ factor
    return np.sum(missed**2, axis=2) + np.sum(
        filters**2 * np.where(np.isfinite(noise), noise, 0)[:, None], axis=2
    )


class Spectra(NamedTuple):
    """The spectra and their standard errors, (l, field). The names are those of the stored arrays."""

    TT: np.ndarray
    sigma: np.ndarray
    total: np.ndarray  # the power of all that passes the filter, as it counts in a cross-spectrum's error
    filters: np.ndarray  # (l, field, channel), with a response of 1


def unbiased_spectra(
    spectra: np.ndarray,
    noise: np.ndarray,
    unevenness: np.ndarray,
    response: np.ndarray,
    factor: np.ndarray,
    blocks: Sequence[Block],
    coupling: Coupling,
    split: np.ndarray,
) -> Spectra:
    """Return each field's C_l and its standard error, which are zero and infinite where it is not seen.

    The estimate is the power that the field's unit filter f passes, less what the noise and the prior say is
    not the field's own:

        C_estimated = f D f^T - [f (R C R^T + N) f^T - C_ii]
        sigma^2 = (2 / n_l) T^2 [1 + (sum_c p_c u_c)^2 + (sum_c p_c s_c)^2 + (sum_c p_c s_c u_c)^2]

    D is `spectra`, N is `noise`, R is `response`, and C = L L^T with L = `factor`. T is the filter's total
    power, smoothed in l, and p_c is the share of it that is channel c's noise. For pure B, T also has what
    the mask's edges add.

    u_c^2 + 1 is `unevenness` (channel), the mean of the squared pixel variance over the square of its mean:
    uneven noise has fewer independent modes. s is `split` (l, channel), the share of the noise that was
    measured in splits, whose scatter then counts twice.

    `blocks` has the fields whose prior came from these same data, and so is smoothed before it enters T.
    On a cut sky D is already decoupled, and the estimate is smoothed until its errors at different l are
    independent.
    """
    response, spectra = whiten(response, noise), whiten_spectra(spectra, noise)
    filters, seen = _unit_filters(response, factor)
    measured = quadratic_form(filters, spectra)
    expected = np.sum((filters @ response @ factor) ** 2, axis=2) + np.sum(filters**2, axis=2)
    own = np.sum(factor**2, axis=2)
    not_own = expected - own

    modes = (2 * np.arange(len(spectra)) + 1) * coupling.sky_fraction
    level = np.where(seen, np.maximum(_smoothed(own, blocks, modes) + not_own, 0.1 * expected), 1)
    has_bump = any(block.template is not None for block in blocks)
    level, scatter = _measured_level(np.where(seen, measured, level), level, modes, coupling, has_bump)
    # Monopole and dipole stay out: the CMB has none, so their ratio can be anything.
    ratio = np.where(seen & (np.arange(len(level)) > 1)[:, None], (measured - level) / scatter, 0)
    measured[2:] = (level + scatter * coupling.decorrelate(ratio))[2:]
    passed, uneven = filters**2 / level[:, :, None], np.sqrt(np.maximum(unevenness - 1, 0))
    of_splits = passed * split[:, None]
    total = scatter * np.sqrt(1 + (passed @ uneven) ** 2)
    extra = scatter * np.hypot(of_splits.sum(axis=2), of_splits @ uneven)
    error = np.hypot(total, extra) * np.sqrt(2 / modes[:, None])
    on_alm = whiten(filters.mT, noise).mT
    return Spectra(np.where(seen, measured - not_own, 0), np.where(seen, error, np.inf), total * seen, on_alm)


def _smoothed(own: np.ndarray, blocks: Sequence[Block], modes: np.ndarray) -> np.ndarray:
    """Smooth the prior spectra `own` (l, field) of the fields in `blocks`, about each block's template."""
    own = own.copy()
    for block in blocks:
        shape = np.ones(len(own)) if block.template is None else np.maximum(block.template, 1e-300)
        own[2:, block.fields] = shape[2:, None] * _local_power_law(
            own[:, block.fields] / shape[:, None], modes
        )
    return own


def _measured_level(
    measured: np.ndarray, level: np.ndarray, modes: np.ndarray, coupling: Coupling, has_bump: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return a filter's mean total power (l, field), and the power T that sets its scatter.

        T^2 = level^2 + (e level[edge_source])^2

    The expected `level` is first scaled to the `measured` power, in case the prior is off. That ratio is
    averaged over l, or else values that are low by chance would get smaller errors. If `has_bump`, a clear
    excess in a few modes is added too.

    e is the channels' mean `Coupling.edge_noise`. At low l, pure B is mostly what the edges bring down
    from the multipoles just above. That comes from other places on the sky, and so adds in quadrature.
    """
    share = coupling.edge_noise.mean(axis=1, keepdims=True)
    level = level * np.maximum(_running_mean(np.where(share <= 1, measured / level, 1), modes), 1e-3)
    edges = share * level[coupling.edge_source]
    if has_bump:
        level += (scatter := np.hypot(level, edges)) * _clear_excess((measured - level) / scatter, modes)
    return level, np.hypot(level, edges)


def cross_spectra_of_parts(
    measured: np.ndarray, totals: np.ndarray, coupling: Coupling
) -> tuple[np.ndarray, np.ndarray]:
    """Return a cross-spectrum such as TE and its standard error, both (l, field).

        sigma^2 = T_1 T_2 (1 + rho^2) / n_l,    rho = C_l / sqrt(T_1 T_2)

    C_l is `measured`, the cross-spectrum of what the two parts' filters pass. `totals` is T_1 T_2, the
    product of their `Spectra.total`. In the error, rho is averaged over l, and rho^2 is at most 1. On a cut
    sky, C_l is smoothed until its errors are independent.
    """
    modes, seen = (2 * np.arange(len(measured)) + 1) * coupling.sky_fraction, totals > 0
    seen[:2] = False
    size = np.sqrt(np.where(seen, totals, 1))
    correlation = coupling.decorrelate(seen * measured / size)
    error = size * np.sqrt((1 + np.minimum(_running_mean(correlation, modes) ** 2, 1)) / modes[:, None])
    return seen * size * correlation, np.where(seen, error, np.inf)


def _local_power_law(power: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Smooth (l, any) by a power law through each l's neighbours; the result starts at l = 2."""
    x, y = np.log(np.arange(len(power)) + 0.5)[:, None], np.log(np.maximum(power, 1e-300))
    mean_x, mean_y, mean_xx, mean_xy = (_running_mean(v, modes) for v in (x, y, x * x, x * y))
    slope = (mean_xy - mean_x * mean_y) / (np.abs(mean_xx - mean_x**2) + 1e-3)
    return np.exp((mean_y + slope * (x - mean_x))[2:])


def _clear_excess(excess: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Keep only what stands well above chance in a relative `excess` (l, any), over a few modes.

    The B modes of primordial tensors are such an excess. It counts from _CLEAR sigmas, and in full from twice
    that.
    """
    local, inverse = (_running_mean(values, modes, _FEW_MODES) for values in (excess, 1 / modes[:, None]))
    chance = np.sqrt(2 * np.minimum(inverse, 1 / _FEW_MODES))
    return local * np.clip(local / chance / _CLEAR - 1, 0, 1)


def _running_mean(values: np.ndarray, modes: np.ndarray, enough: int = _MODES_IN_AVERAGE) -> np.ndarray:
    """Average `values` (l, any) over neighbouring l that together hold `enough` modes.

    The weights are `modes` (l). The values at l < 2 are not averaged, but are raised to at least 1.
    """
    count = np.concatenate([[0], np.cumsum(modes)])
    total = np.concatenate([np.zeros_like(values[:1]), np.cumsum(values * modes[:, None], axis=0)])
    ell = np.arange(2, len(modes))
    low = np.clip(np.searchsorted(count, count[ell] - enough / 2), 2, ell)
    high = np.minimum(np.searchsorted(count, count[ell + 1] + enough / 2), len(modes))
    above = (total[high] - total[low]) / (count[high] - count[low])[:, None]
    return np.concatenate([np.maximum(values[:2], 1), above])
