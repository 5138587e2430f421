"""The errors of the solution, in its Wiener limit.

An output is W d, with W = sum_k p_k cov(output, d)_k Sigma^-1. Each term of a source leaves in it the error
W reading - output. That counts what is missed of the field itself, what leaks in from the others, and all of
their doubts.
"""

from typing import NamedTuple

import numpy as np

from daskmem.kernels.priors.sources import Sources

POOR, _HARMED = 0.8, 0.2  # an error, over its map's rms
_RIVAL = 0.25
_CONFUSED = -0.5  # errors that are correlated below this cancel in a sum


class BandErrors(NamedTuple):
    """The outputs' errors, and what each output holds of the truth."""

    noise: np.ndarray  # (place, output, channel): the rms that each channel's adds
    leaks: np.ndarray  # (place, source, output, output): the covariance that each source adds
    found: np.ndarray  # (place, output): the covariance of the output with its true value
    true: np.ndarray  # (place, output): the variance of that value


def band_errors(sources: Sources, power: np.ndarray, noise: np.ndarray) -> BandErrors:
    """At places with the powers p (place, source) and the noise n (place, channel)."""
    cross = np.tensordot(power, sources.covariance(sources.outputs, sources.readings), 1)
    weights = cross @ sources.precision(power, noise)
    wrong = sources.readings @ weights.mT - sources.outputs
    return BandErrors(
        weights * np.sqrt(noise)[:, None],
        power[:, :, None, None] * sources.covariance(wrong, wrong),
        np.sum(weights * cross, axis=2),
        power[:, sources.owner] @ sources.outputs**2,
    )


def rival_powers(sources: Sources, power: np.ndarray) -> np.ndarray:
    """p (place, source), with each Galactic source raised to a share of the most that the channels allow.

    Where two laws are alike the fit gives their power to either, and then seems sure of both. The errors
    under these powers show whether the channels themselves tell them apart.
    """
    variances = np.einsum("kcc->kc", sources.templates) * ~sources.is_isotropic[:, None]
    largest = np.max(variances / np.maximum(power @ variances, 1e-300)[:, None], axis=2)
    return np.maximum(power, np.divide(_RIVAL, largest, out=np.zeros_like(power), where=largest > 1e-100))


def confused_groups(covariances: np.ndarray, ratios: np.ndarray, can_add: np.ndarray) -> list[list[int]]:
    """The groups of fields whose errors cancel in their sum, of which one is poor and another is harmed.

    `covariances` (region, field, field) are those of the errors, and `ratios` (field) are the errors over
    the maps' rms. Only fields that `can_add` (field) are grouped.
    """
    from scipy.sparse.csgraph import connected_components

    rms = np.sqrt(np.einsum("rii->ri", covariances))
    cancel = np.any(covariances < _CONFUSED * rms[:, :, None] * rms[:, None], axis=0)
    count, labels = connected_components(cancel & np.outer(can_add, can_add))
    groups = (np.flatnonzero(labels == label) for label in range(count))
    return [
        group.tolist() for group in groups if max(ratios[group]) > POOR and sum(ratios[group] > _HARMED) > 1
    ]
