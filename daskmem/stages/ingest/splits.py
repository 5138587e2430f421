"""The mean of a channel's splits, and a difference of them that holds as much noise as that mean."""

import math

import numpy as np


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
    return np.all([a != b for i, a in enumerate(splits) for b in splits[:i]], axis=0)
