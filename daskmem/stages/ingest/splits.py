"""The mean of a channel's splits, and a difference of them that holds as much noise as that mean."""

import math
from itertools import combinations

import numpy as np

_FEWEST = 200  # pixels of a sample
_CLEAR, _SIGMAS, _LEAST_SHARE = 0.1, 7, 0.02


def mean_of(splits: list[np.ndarray]) -> np.ndarray:
    """One map is its own mean, and is not copied."""
    count = len(splits)
    return splits[0] if count == 1 else sum((own / count for own in splits[1:]), splits[0] / count)


def half_difference(splits: list[np.ndarray]) -> np.ndarray:
    """The odd-numbered splits less the even-numbered ones: (a - b) / 2 for two, (a - b + c - d) / 4 for four.

    An even number may differ in their noise. For an odd number it is taken to be the same in each.
    """
    odd, even = splits[::2], splits[1::2]
    scale = math.sqrt(len(odd) * len(even)) / len(splits)
    return mean_of(odd) * scale - mean_of(even) * scale


def are_distinct(splits: list[np.ndarray]) -> np.ndarray:
    """Where no two of them have the same value."""
    return np.all([a != b for a, b in combinations(splits, 2)], axis=0)


def unequal_sky(steps: np.ndarray) -> bool:
    """Whether the difference of some two splits follows a third, and so holds sky.

    `steps` (split, sample) are between neighbouring pixels. The half-difference can show only one of the ways
    in which three or more splits may differ.
    """
    steps = steps[:, ~np.isnan(steps).any(axis=0)]
    if len(steps) < 3 or steps.shape[1] < _FEWEST:
        return False
    least, signs, sizes = (
        max(_CLEAR, _SIGMAS / math.sqrt(steps.shape[1])),
        np.sign(steps),
        np.median(abs(steps), 1),
    )
    for i, j in combinations(range(len(steps)), 2):
        alike = np.abs(np.delete(signs, [i, j], axis=0) @ np.sign(steps[i] - steps[j])).max() / steps.shape[1]
        if alike > least and alike * np.median(abs(steps[i] - steps[j])) > _LEAST_SHARE * sizes[i]:
            return True
    return False


def noise_in_difference(steps: np.ndarray) -> float:
    """The half-difference's noise power over the mean's, which is 1 unless an odd number of splits differ."""
    steps, count = steps[:, ~np.isnan(steps).any(axis=0)], len(steps)
    if count % 2 == 0 or count == 1 or steps.shape[1] < _FEWEST:
        return 1.0
    pairs = np.array([np.eye(count)[[i, j]] for i, j in combinations(range(count), 2)])
    noise = np.linalg.lstsq(
        pairs.sum(axis=1), np.median(abs((pairs[:, 0] - pairs[:, 1]) @ steps), axis=1) ** 2
    )[0]
    return float(half_difference(list(np.eye(count))) ** 2 @ noise * count**2 / (noise.sum() + 1e-300))
