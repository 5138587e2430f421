"""Fit the ILC weights of every cell, using the data of similar cells too. This is called pooling.

A cell is a region of the sky in one needlet band. It is labelled by its zone, a class of foreground
brightness, and its tint, one of two classes of foreground colour (zones.py). A part is T, E or B.

In a cell, y is a combination of the channels that has a response of 1 to the field. The differences x of the
channels have no response to it. z = T x are the differences whitened, and rotated so that z_i has a share f_i
of foreground and 1 - f_i of noise. The field is estimated as

    y - c . z

A plain ILC takes c = Cov(z, y) as it is measured. That includes the field's chance correlation with z, whose
variance is Var(field) / n in each entry, for a cell with n modes. Here the model is

    c = c_noise + diag(f) T^-T g + the cell's own scatter

c_noise follows from the stated noise. The leakage g (channel - 1) gives the foreground in y as g .
(the foreground in x). It is nearly the same from cell to cell, so many cells measure it together. The method
is the project's own (docs/local.md, "Weights").
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskmem.kernels.linear import quadratic_form, split_by_constraints, whitener

# A pool is the cells that share a fit of g. These are the Gaussian widths of a wide and a narrow pool, along
# the axes of part, band, zone and tint.
_REACHES = np.array([(5, 5, 1.2, 2.5), (2, 1.5, 0.7, 1)])
# The narrow pool counts once it departs from the wide by this many times chance, and a cell's own
# measurement once it departs from the pools. Both are strict, as one false alarm at low l is very costly.
# In B it costs little. The key is the number of parts. The values are the narrow pool's limit, and for each
# part the limit on a cell's own measurement.
_STRICTNESS = {1: (6.0, [4.0]), 2: (1.5, [3.0, 1.0])}
# Cells share their modes, so a pool has fewer than their sum: 3/2 for zones, 4/3 for bands, 1.15 for tints.
_OVERLAP = 2.3
_ROUNDS = 4
_FEW_MODES = 5  # polarisation's limits are doubled in a cell with so few
_CANCELLED = 0.75  # of the weights' chance error, which errs high: the variance that they remove by chance


class Cells(NamedTuple):
    """The measurements in one band's cells. The leading axes are (zone, tint)."""

    covariance: np.ndarray  # (..., channel, channel)
    noise: np.ndarray  # (..., channel): variance
    modes: np.ndarray  # (...)

    def among(self, places: list[int]) -> "Cells":
        """With only the channels that stand at these places."""
        return Cells(self.covariance[..., places, :][..., places], self.noise[..., places], self.modes)


class Weights(NamedTuple):
    """The weights, and variances of the cleaned band map. The leading axes are (part, band, zone, tint)."""

    weights: np.ndarray  # (..., channel); their response to the field is 1
    leftover: np.ndarray  # the variance of what is neither field nor noise
    variance: np.ndarray  # of all of it
    bias: np.ndarray  # the foreground that noise keeps them from cancelling, less what they cancel by chance


class Loan(NamedTuple):
    """The covariance of these `channels` rests on more `modes` (part, band, zone, tint): see lending.py."""

    channels: list[int]
    modes: np.ndarray


def pooled_weights(
    parts: Sequence[Sequence[Cells]],
    response: np.ndarray,
    gain_errors: np.ndarray,
    nulled: np.ndarray | None = None,
    loan: Loan | None = None,
) -> Weights:
    """Return the weights of every cell, for a field with this `response` (channel).

    `parts` holds, for each part, consecutive bands that have the same channels. E and B have one leakage, so
    they are pooled together. B measures it far better, because the CMB is faint there, and so improves the
    weights of E.

    Each column of `gain_errors` (channel, any) is a way in which the gains may be off, by one sigma. The
    weights have no response to any column of `nulled` (channel, law), as neither y nor x has any.
    """
    bands, count = [band for part in parts for band in part], len(response)
    shape = len(parts), len(parts[0]), *bands[0].modes.shape
    covariance, noise, modes = (
        np.concatenate([a.reshape(-1, *a.shape[2:]) for a in p]) for p in zip(*bands, strict=True)
    )
    modes = np.maximum(modes, 1e-6)
    # A cell with hardly any modes may show no noise in some direction, but it is there.
    covariance = covariance + (3 * noise / modes[:, None])[:, :, None] * np.eye(count)
    nulled, lent = np.empty((count, 0)) if nulled is None else nulled, None
    reference, differences = split_by_constraints(response, nulled, noise[-1])
    if loan:
        own = loan.channels
        rows = split_by_constraints(response[own], nulled[own], noise[-1, own])[1] @ np.eye(count)[own]
        whitened = whitener(rows @ covariance @ rows.mT) @ rows
        lent = whitened * np.sqrt(1 - modes / np.maximum(loan.modes.ravel(), modes))[:, None, None]
    if not len(differences):
        weights, (leftover, kept) = np.tile(reference, (len(modes), 1)), np.zeros((2, len(modes)))
    else:
        weights, leftover, kept = _pool(
            covariance, noise, modes, reference, differences, response[:, None] * gain_errors, shape, lent
        )
    variance = quadratic_form(weights[:, None], covariance)[:, 0]
    beyond_noise = (variance - np.sum(weights**2 * noise, axis=1)).reshape(shape)
    leftover = _with_visible_excess(
        leftover.reshape(shape), beyond_noise, variance.reshape(shape), modes.reshape(shape)
    )
    return Weights(weights.reshape(*shape, count), leftover, variance.reshape(shape), kept.reshape(shape))


def mean_over_tints(values: np.ndarray) -> np.ndarray:
    """Average (band, zone, tint, ...) to (band, zone, ...). A single zone uses its first tint alone."""
    return values[:, :, : 2 if values.shape[1] > 1 else 1].mean(axis=2)


def _pool(
    covariance: np.ndarray,
    noise: np.ndarray,
    modes: np.ndarray,
    reference: np.ndarray,
    differences: np.ndarray,
    miscalibration: np.ndarray,
    shape: tuple[int, ...],
    lent: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the weights (cell, channel), and the leftover and bias (cell) of `Weights`.

    `reference` and `differences` make y and x. The target t = Cov(z, y) - c_noise has the chance variance v =
    Var(field) / n. It is fitted by `_fit` over the wide and the narrow pool, with the weights 1 / (v + s f).
    Then, with sums over the entries of z,

        p = p_wide + b (p_narrow - p_wide),    b = max(1 - k sum Var(p_narrow) / sum (p_narrow - p_wide)^2, 0)
        s = max(sum f (r^2 - k' v), 0) / sum f^2,    r = t - p - (the part due to gain errors)
        c = c_noise + p + tau r,    tau = s f / (s f + v)

    p is the predicted target, and s is the cell's own scatter; the two are found in turn, _ROUNDS times. k
    and k' are the limits in _STRICTNESS. A cell that really differs from its pools has tau near 1, and so
    becomes a plain ILC. The errors are

        K = sum [(c - c_noise - f c)^2 - (1 - f)^2 u] / f,    u = _OVERLAP Var(p) + tau v
        leftover = (max(K, 0) + sum f u) (1 + f_last),    bias = K - _CANCELLED sum u

    u is the variance of c, and K is the foreground variance that noise keeps the weights from cancelling.
    f_last is the `_weakest_share`, and 0 for polarisation. Where intensity's foregrounds fill every
    difference, they have more spectra than the channels can show. What those leave cannot be measured, and
    is taken to be as much again.
    `miscalibration` (channel, any) is the change in the field's response for each gain error. `lent` (cell,
    any, channel) are whitened differences, times the root of the share of their chance variance that a loan
    of modes removes.
    """
    whiten = whitener(differences @ covariance @ differences.T)
    null = whiten @ differences
    noise_share, axes = np.linalg.eigh((null * noise[:, None]) @ null.mT)
    whiten, null, share = axes.mT @ whiten, axes.mT @ null, (1 - noise_share).clip(0)
    measured = null @ covariance @ reference
    from_noise = (null * noise[:, None]) @ reference / np.maximum(noise_share, 1)
    design, target = share[:, :, None] * np.linalg.inv(whiten).mT, measured - from_noise

    # Few modes understate the field's variance, so the faintest zone, which is the widest, sets a floor.
    variance = (reference @ covariance @ reference - np.sum(measured**2, axis=1)).reshape(shape)
    floor = _of_faintest(np.abs(variance), modes.reshape(shape))
    chance = (np.maximum(variance, floor).ravel() / modes)[:, None]
    if lent is not None:
        chance = chance * (1 - np.sum((null @ covariance @ lent.mT) ** 2, axis=2)).clip(1e-3)

    narrow_strictness, by_part = _STRICTNESS[shape[0]]
    own_strictness = np.repeat(by_part, len(modes) // shape[0])[:, None]
    caution = 1 + _FEW_MODES / modes * (shape[0] > 1)
    narrow_strictness, own_strictness = narrow_strictness * caution, own_strictness * caution[:, None]
    position = np.indices(shape).reshape(len(shape), -1).T
    nearness = [np.exp(-0.5 * sum(np.subtract.outer(p, p) ** 2 for p in (position / r).T)) for r in _REACHES]
    # A gain error puts the field itself into z. That part of c is fitted beside g, and left alone.
    stray = null @ miscalibration * np.broadcast_to(floor, shape).reshape(-1, 1, 1)
    design, scatter = _conditioned(design, chance), np.zeros_like(chance)
    for _ in range(_ROUNDS):
        precision = 1 / (chance + scatter * share)
        predicted, of_gains, doubt = _fit(design, stray, target, precision, nearness[0])
        narrow, _, narrow_doubt = _fit(design, stray[:, :, :0], target - of_gains, precision, nearness[1])
        departure = np.sum((narrow - predicted) ** 2, axis=1) + 1e-300
        towards = np.clip(1 - narrow_strictness * narrow_doubt.sum(axis=1) / departure, 0, 1)
        predicted += towards[:, None] * (narrow - predicted)
        doubt += towards[:, None] * (narrow_doubt - doubt)
        excess = np.sum(
            share * ((target - of_gains - predicted) ** 2 - own_strictness * chance), axis=1, keepdims=True
        )
        scatter = np.maximum(excess, 0) / np.maximum(np.sum(share**2, axis=1, keepdims=True), 1e-9)
    trust = scatter * share / (scatter * share + chance)
    foreground = predicted + trust * (target - of_gains - predicted)
    c = from_noise + foreground
    # Noise keeps the weights from cancelling all of a foreground; and chance keeps them from being known.
    # The first is measured with the second in it, and the second's share of noise is counted with the noise.
    doubt = _OVERLAP * doubt + trust * chance
    kept = np.sum(
        ((foreground - share * c) ** 2 - (1 - share) ** 2 * doubt) / np.maximum(share, 1e-9), axis=1
    )
    unseen = _weakest_share(share, modes) if shape[0] == 1 else 0
    leftover = (np.maximum(kept, 0) + np.sum(share * doubt, axis=1)) * (1 + unseen)
    return reference - np.einsum("nic,ni->nc", null, c), leftover, kept - _CANCELLED * doubt.sum(axis=1)


def _weakest_share(share: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Return the mean (cell) of the two least shares of foreground, less three sigma of chance.

    Any Galaxy fills the first two differences, so those are passed over.
    """
    weakest = share[:, 2:][:, -2:]
    beyond_chance = (weakest - 3 * (1 - weakest) * np.sqrt(2 / modes)[:, None]).clip(0)
    return beyond_chance.sum(axis=1) / max(beyond_chance.shape[1], 1)


def _conditioned(design: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Return `design` in coordinates of g that all the cells together measure equally well.

    The normal equations are then well conditioned.
    """
    rows = (design / np.sqrt(chance)[:, :, None]).reshape(-1, design.shape[2])
    size = np.linalg.norm(rows, axis=0) + 1e-300
    _, values, axes = np.linalg.svd(rows / size, full_matrices=False)
    return design / size @ axes.T / np.where(values > 1e-12, values, np.inf)


def _fit(
    design: np.ndarray, stray: np.ndarray, target: np.ndarray, precision: np.ndarray, nearness: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Predict each cell's `target` t (cell, difference) by weighted least squares over its pool.

    For cell a, the leakage g and the gain errors e minimise

        sum_b nearness_ab sum_i precision_bi (t_b - X_b g - S_b e)_i^2 + |e|^2

    X is `design` and S is `stray`, both (cell, difference, any). The last term is a unit Gaussian prior.
    Return X g, S e and the variance of X g, all (cell, difference).
    """
    both, count = np.concatenate([design, stray], axis=2), design.shape[2]
    weighted = both.mT * precision[:, None]
    normal, prior = weighted @ both, np.diag(1.0 * (np.arange(both.shape[2]) >= count))
    inverse = np.linalg.pinv(np.tensordot(nearness, normal, 1) + prior, 1e-13, hermitian=True)
    found = inverse @ np.tensordot(nearness, weighted @ target[:, :, None], 1)
    variance = quadratic_form(design @ inverse[:, :count], np.tensordot(nearness**2, normal, 1) + prior)
    return (
        (design @ found[:, :count])[:, :, 0],
        (stray @ found[:, count:])[:, :, 0],
        np.abs(variance),
    )


def _of_faintest(values: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Return the mean (..., 1, 1) of `values` over the last, faintest zone's cells, weighted by `modes`."""
    return np.average(values[..., -1:, :], axis=-1, weights=modes[..., -1:, :], keepdims=True)


def _with_visible_excess(
    leftover: np.ndarray, beyond_noise: np.ndarray, variance: np.ndarray, modes: np.ndarray
) -> np.ndarray:
    """Raise `leftover` in cells whose variance, less the noise, clearly exceeds that of the faintest zone.

    The field has the same variance everywhere, so such an excess is foreground. Its chance scatter is

        V sqrt(2 / n + 2 / n_faintest)

    V is the faintest zone's `variance`, and n is `modes`. The excess counts from 4 + 8 / sqrt(n) times that.
    """
    scatter = _of_faintest(variance, modes) * np.sqrt(
        2 / modes + 2 / modes[..., -1:, :].sum(axis=-1, keepdims=True)
    )
    excess = beyond_noise - _of_faintest(beyond_noise, modes)
    significant = np.clip(excess / scatter - 4 - 8 / np.sqrt(modes), 0, 1)  # with few modes the tail is long
    return np.maximum(leftover, significant * (excess + _of_faintest(leftover, modes)))
