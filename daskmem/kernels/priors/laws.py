"""The likeliest spectral laws and doubts, from the nodes of the coarser bands.

The unknowns x have priors of mean 0 and rms 1. Steps of Fisher scoring on them alternate with fits of the
powers, on the likelihood of powers.py. That likelihood is tempered. It takes a law's error as independent
from mode to mode, which it is not, and the finest band would otherwise outvote the rest.
"""

from collections.abc import Callable, Sequence

import numpy as np

from daskmem.kernels.priors.powers import BandData, band_variance, fit_bands, fit_powers
from daskmem.kernels.priors.sources import Sources
from daskmem.kernels.sphere.modes import spans

_ROUNDS, _FIRST_STEPS, _LATER_STEPS = 20, 30, 8
_WORTH, _POWER = 7, 0.25  # a band of M modes counts as 7 M^0.25
_POWER_DAMPING = 0.05  # on the curvature in log p, for one mode
_NUDGE, _SETTLED = 1e-4, 0.02  # in x
_NODES_AT_ONCE = 128


def held_powers(bands: Sequence[BandData], levels: np.ndarray, slopes: np.ndarray) -> list[np.ndarray]:
    """By band, p (source) of those whose C_l is levels x l^slopes; NaN for those whose slope is NaN."""
    return [levels * band_variance(data.band, slopes) for data in bands]


def fit_laws(
    parts: Sequence[Sequence[BandData]],
    sources_at: Callable[[np.ndarray], Sources],
    limits: np.ndarray,
    slopes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return x (unknown) within its `limits` (2, unknown), and each part's levels for `held_powers`.

    At large scales the Galaxy would pass for an isotropic source with a like spectrum, such as the CIB. So
    one that has a slope is measured only in the last of these bands.
    """
    x, last, reach = np.zeros(limits.shape[1]), np.zeros(limits.shape[1]), np.ones(limits.shape[1])
    free, unknown = np.full(len(slopes), np.nan), np.array(np.inf)
    finest = [fit_powers(bands[-1], sources_at(x), free, unknown, steps=_FIRST_STEPS) for bands in parts]
    powers: list[list[np.ndarray]] = [[] for _ in parts]
    for number in range(_ROUNDS):
        sources, slope, curvature = sources_at(x), -x, np.eye(len(x))
        nudged = [sources_at(x + _NUDGE * direction) for direction in np.eye(len(x))]
        for part, bands in enumerate(parts):
            level = finest[part][0] / band_variance(bands[-1].band, slopes)
            held = [*held_powers(bands[:-1], level, slopes), free]
            steps = _LATER_STEPS if number else _FIRST_STEPS
            powers[part] = list(fit_bands(bands, sources, held, powers[part], steps))
            finest[part] = powers[part][-1]
            for data, power in zip(bands, powers[part] if nudged else [], strict=False):
                own_slope, own_curvature = _scores(data, power, sources, nudged)
                slope, curvature = slope + own_slope, curvature + own_curvature
        is_pinned = (x <= limits[0]) & (slope < 0) | (x >= limits[1]) & (slope > 0)
        step = _step_within(reach, slope, curvature + np.diag(1e12 * is_pinned))
        # An unknown that overshot goes on in shorter steps.
        reach, last = np.where(step * last < 0, reach / 2, np.minimum(1.2 * reach, 1)), step
        x = np.clip(x + step, *limits)
        if number > 2 and np.all(np.abs(step) < _SETTLED):
            break
    levels = [
        own[0] / band_variance(bands[-1].band, slopes) for own, bands in zip(finest, parts, strict=True)
    ]
    return x, np.array(levels)


def _scores(
    data: BandData, power: np.ndarray, sources: Sources, nudged: list[Sources]
) -> tuple[np.ndarray, np.ndarray]:
    """The slope of a band's log likelihood in x, and Fisher's matrix with the nodes' own powers left free."""
    own = data.view_of(sources)
    changes = np.stack([data.view_of(other).templates - own.templates for other in nudged], axis=1) / _NUDGE
    weight, count = (
        _WORTH * data.modes * (data.modes.sum() + 1) ** (_POWER - 1) / 2,
        np.sum(~own.is_isotropic),
    )
    slope, curvature, seen = np.zeros(len(nudged)), np.zeros((len(nudged),) * 2), np.flatnonzero(weight)
    for span in spans(len(seen), _NODES_AT_ONCE):
        nodes = seen[slice(*span)]
        precision = own.precision(power[nodes], data.noise[nodes])[:, None]
        in_powers = (power[nodes, :, None, None] * own.templates)[:, ~own.is_isotropic]
        relative = precision @ np.hstack([in_powers, np.tensordot(power[nodes], changes, 1)])
        excess = precision @ data.covariance[nodes, None] - np.eye(data.noise.shape[1])
        slope += weight[nodes] @ _traces_of_products(relative[:, count:], excess)[..., 0]
        fisher = _traces_of_products(relative, relative)
        between = fisher[:, :count, count:]
        taken = np.linalg.solve(fisher[:, :count, :count] + _POWER_DAMPING * np.eye(count), between)
        curvature += np.tensordot(weight[nodes], fisher[:, count:, count:] - between.mT @ taken, 1)
    return slope, curvature


def _traces_of_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """tr(left_a right_b) as (node, a, b), of matrices (node, any, channel, channel)."""
    return left.reshape(*left.shape[:2], -1) @ right.mT.reshape(*right.shape[:2], -1).mT


def _step_within(reach: np.ndarray, slope: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Newton's step. The unknowns that it would take too far are stiffened, so that the rest allow for it."""
    for _ in range(30):
        inverse = np.linalg.inv(curvature)
        if not (too_far := np.abs(step := inverse @ slope) > 1.1 * reach).any():
            break
        curvature = curvature + np.diag(0.7 * too_far / np.diag(inverse))
    return step.clip(-reach, reach)
