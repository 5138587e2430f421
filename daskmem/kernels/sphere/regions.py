"""Divide the sky into regions by the channels that see it, with soft edges.

A group is some channels with one footprint. A region is the sky that one set of groups sees, and no other.
Its `members` are a row of a table (region, group), which is true for each of those groups.

At a given scale a group's presence p (pixel) rises from 0 at its footprint's edge to 1 well inside. A pixel
gives the share p_(i) - p_(i+1) to the set of its i most present groups, where p_(1) >= p_(2) >= ... are the
presences over the largest of them. So the shares add up to 1, and those of a group's regions add up to its
presence. The method is the project's own (docs/surveys.md).
"""

import numpy as np

from daskmem.kernels.jit import helper, kernel

MOST_GROUPS = 62  # a set of them is the bits of one integer
_LEAST_PRESENCE = 1e-4  # its noise then outweighs any sky
_LEAST_SKY = 1e-3  # a smoothed mask is no better known than this


def presence(smoothed: np.ndarray, smoothed_sky: np.ndarray | float = 1.0) -> np.ndarray:
    """Return a group's presence, from its smoothed mask and that of the sky which any group sees.

        p = 3 x^2 - 2 x^3,    x = clip(2 mask / sky - 1, 0, 1)

    A cut that all groups share thus leaves p at 1, as no other group could stand in there.
    """
    x = np.clip(2 * smoothed / np.maximum(smoothed_sky, _LEAST_SKY) - 1, 0, 1)
    return x * x * (3 - 2 * x)


def noise_factor(presences: np.ndarray) -> np.ndarray:
    """Return 1 / p^4. For a solve that weighs channels by their noise, an absent one is very noisy."""
    return np.maximum(presences, _LEAST_PRESENCE) ** -4


def region_shares(presences: np.ndarray, members: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the shares (region, pixel), from the `presences` (group, pixel).

    A set of groups that is not among the regions goes to the region which lacks the fewest channels there,
    and of those to the one with the most. `sizes` (group) counts the channels.
    """
    shares = np.zeros((len(members), presences.shape[1]), np.float32)
    _share(presences.astype(np.float32, copy=False), members, sizes, shares)
    return shares


@helper
def _nearest_region(present: int, members: np.ndarray, sizes: np.ndarray) -> int:
    best, best_score = 0, -(1 << 60)
    for region in range(len(members)):
        score = 0
        for group in range(len(sizes)):
            if members[region, group]:
                score += sizes[group] if present >> group & 1 else -1000 * sizes[group]
        if score > best_score:
            best, best_score = region, score
    return best


@kernel
def _share(presences: np.ndarray, members: np.ndarray, sizes: np.ndarray, shares: np.ndarray) -> None:
    known, region = -1, 0
    for pixel in range(presences.shape[1]):
        level, highest = np.float32(0), np.float32(0)
        for group in range(len(sizes)):
            highest = max(highest, presences[group, pixel])
        if highest == 0:
            shares[0, pixel] = 1
        while level < highest:
            present, following = 0, highest
            for group in range(len(sizes)):
                if presences[group, pixel] > level:
                    present |= 1 << group
                    following = min(following, presences[group, pixel])
            if present != known:
                known, region = present, _nearest_region(present, members, sizes)
            shares[region, pixel] += (following - level) / highest
            level = following
