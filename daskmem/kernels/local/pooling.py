"""Weights for every cell of the sky, each learning from its neighbours. See docs/local.md.

In a cell, y is a mix of channels that passes the field whole, and z are the differences, which hold none
of it: whitened, and turned so that z_i has a share f_i of foreground and 1 - f_i of noise. The best estimate
is y - c.z, with c = Cov(z, y) less the field's chance correlation with z. An ILC takes c as measured.
Here the foregrounds' part of c is `design` @ g, where the leakage g is nearly the same from cell to cell.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskmem.kernels.linear import quadratic_form, split_by_response, whitener

# Of a wide and a narrow pool, in parts, bands, zones and tints.
_REACHES = np.array([(5, 5, 1.2, 2.5), (2, 1.5, 0.7, 1)])
# The narrow pool counts once it departs from the wide by this many times chance, and a cell's own
# measurement once it departs from the pools. Both are strict, as one false alarm at low l is very costly.
# In B it costs little. By the number of parts: the narrow pool's limit, and each part's own.
_STRICTNESS = {1: (6.0, [4.0]), 2: (1.5, [3.0, 1.0])}
# Cells share their modes, so a pool has fewer than their sum: 3/2 for zones, 4/3 for bands, 1.15 for tints.
_OVERLAP = 2.3
_ROUNDS = 4
_FEW_MODES = 5  # polarisation's limits are doubled in a cell with so few
_CANCELLED = 0.75  # of the weights' chance error, which errs high: the variance that they remove by chance


class Cells(NamedTuple):
    """One band's, with the leading axes (zone, 2)."""

    covariance: np.ndarray  # (..., channel, channel)
    noise: np.ndarray  # (..., channel): variance
    modes: np.ndarray  # (...)


class Weights(NamedTuple):
    """With the leading axes (part, band, zone, 2). Variances are those of the cleaned band map."""

    weights: np.ndarray  # (..., channel); their response to the field is 1
    leftover: np.ndarray  # the variance of what is neither field nor noise
    variance: np.ndarray  # of all of it
    bias: np.ndarray  # the foreground that noise keeps them from cancelling, less what they cancel by chance


def pooled_weights(
    parts: Sequence[Sequence[Cells]], response: np.ndarray, gain_errors: np.ndarray
) -> Weights:
    """For each part's consecutive bands with the same channels, and a field with that `response` (channel).

    E and B have one leakage. B, in which the CMB is faint, measures it far better, and so teaches E.
    Each column of `gain_errors` (channel, any) is a way in which the gains may be off, by one sigma.
    """
    bands, count = [band for part in parts for band in part], len(response)
    shape = len(parts), len(parts[0]), *bands[0].modes.shape
    covariance, noise, modes = (
        np.concatenate([a.reshape(-1, *a.shape[2:]) for a in p]) for p in zip(*bands, strict=True)
    )
    modes = np.maximum(modes, 1e-6)
    # A cell with hardly any modes may show no noise in some direction, but it is there.
    covariance = covariance + (3 * noise / modes[:, None])[:, :, None] * np.eye(count)
    reference, differences = split_by_response(response, noise[-1])
    if count == 1:
        weights, (leftover, kept) = np.tile(reference, (len(modes), 1)), np.zeros((2, len(modes)))
    else:
        weights, leftover, kept = _pool(
            covariance, noise, modes, reference, differences, response[:, None] * gain_errors, shape
        )
    variance = quadratic_form(weights[:, None], covariance)[:, 0]
    beyond_noise = (variance - np.sum(weights**2 * noise, axis=1)).reshape(shape)
    leftover = _with_visible_excess(
        leftover.reshape(shape), beyond_noise, variance.reshape(shape), modes.reshape(shape)
    )
    return Weights(weights.reshape(*shape, count), leftover, variance.reshape(shape), kept.reshape(shape))


def mean_over_tints(values: np.ndarray) -> np.ndarray:
    """(band, zone, 2, ...) to (band, zone, ...). A single zone uses its first tint alone."""
    return values[:, :, : 2 if values.shape[1] > 1 else 1].mean(axis=2)


def _pool(
    covariance: np.ndarray,
    noise: np.ndarray,
    modes: np.ndarray,
    reference: np.ndarray,
    differences: np.ndarray,
    miscalibration: np.ndarray,
    shape: tuple[int, ...],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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
    leftover = np.maximum(kept, 0) + np.sum(share * doubt, axis=1)
    return reference - np.einsum("nic,ni->nc", null, c), leftover, kept - _CANCELLED * doubt.sum(axis=1)


def _conditioned(design: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """In coordinates of g that all cells together measure equally well, so that normal equations are safe."""
    rows = (design / np.sqrt(chance)[:, :, None]).reshape(-1, design.shape[2])
    size = np.linalg.norm(rows, axis=0) + 1e-300
    _, values, axes = np.linalg.svd(rows / size, full_matrices=False)
    return design / size @ axes.T / np.where(values > 1e-12, values, np.inf)


def _fit(
    design: np.ndarray, stray: np.ndarray, target: np.ndarray, precision: np.ndarray, nearness: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's target as its neighbours predict it, in two parts, and the variance of the first.

    They are `design` @ g, and `stray` times numbers with a unit Gaussian prior.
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
    """The mean (..., 1, 1) over the last zone's cells."""
    return np.average(values[..., -1:, :], axis=-1, weights=modes[..., -1:, :], keepdims=True)


def _with_visible_excess(
    leftover: np.ndarray, beyond_noise: np.ndarray, variance: np.ndarray, modes: np.ndarray
) -> np.ndarray:
    """The field is alike everywhere, so what a cell clearly has beyond the faintest is left over."""
    scatter = _of_faintest(variance, modes) * np.sqrt(
        2 / modes + 2 / modes[..., -1:, :].sum(axis=-1, keepdims=True)
    )
    excess = beyond_noise - _of_faintest(beyond_noise, modes)
    significant = np.clip(excess / scatter - 4 - 8 / np.sqrt(modes), 0, 1)  # with few modes the tail is long
    return np.maximum(leftover, significant * (excess + _of_faintest(leftover, modes)))
