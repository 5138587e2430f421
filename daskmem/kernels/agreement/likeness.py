"""Compare the channels' maps in pairs. The sky is much alike at neighbouring frequencies, whatever it holds.

A map of polarisation is the complex P = Q + i U. Turning every angle by alpha multiplies it by
exp(2 i alpha), and the other convention for U mirrors it to its conjugate. For intensity, the only turn is
a change of sign.
"""

from typing import NamedTuple

import numpy as np

_CLEAR, _SIGMAS = 0.3, 5  # a correlation counts from this size on, if it is also this far beyond chance
_BETTER = 0.15  # by so much a change must raise it


class Change(NamedTuple):
    """What makes the map of channel `other` into that of `channel`: any mirroring, and then the phase."""

    channel: int
    other: int
    is_mirrored: bool
    phase: float  # in radians
    correlation: float


def levelled(maps: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the `maps` (channel, pixel) with a norm of 1, and with bright pixels damped.

    Otherwise a few pixels in the Galactic plane would decide every correlation. `weight` (pixel) is the
    taper that is already in the maps.
    """
    size = np.abs(maps)
    usual = 2 * np.median(size[:, weight >= weight.max() / 2], axis=1, keepdims=True)
    maps = maps / (np.hypot(size, usual) + 1e-300)
    return maps / (np.linalg.norm(maps, axis=1, keepdims=True) + 1e-300)


class Likeness(NamedTuple):
    """Correlations (channel, channel) of the maps as they are, and with the second one mirrored."""

    plain: np.ndarray
    mirrored: np.ndarray
    least: np.ndarray  # that counts

    @classmethod
    def of(cls, maps: np.ndarray, modes: np.ndarray) -> "Likeness":
        """From `levelled` maps, and the number of independent `modes` (channel) in each."""
        least = np.maximum(_SIGMAS / np.sqrt(np.minimum.outer(modes, modes) + 1), _CLEAR)
        return cls(maps @ maps.conj().T, maps @ maps.T * np.iscomplexobj(maps), least)

    def is_changed(self) -> np.ndarray:
        """(channel, channel): whether some change makes the maps clearly more alike than they are."""
        best = np.maximum(np.abs(self.plain), np.abs(self.mirrored))
        return best > np.maximum(self.least, self.plain.real + _BETTER)

    def groups(self) -> list[list[int]]:
        """Of channels that a chain of like maps joins, the largest first."""
        joined = (self.plain.real > self.least) & ~self.is_changed() | np.eye(len(self.least), dtype=bool)
        for _ in range(len(joined).bit_length()):
            joined = joined @ joined
        found = {tuple(np.flatnonzero(row).tolist()) for row in joined}
        return sorted(map(list, found), key=lambda group: (-len(group), group))

    def change(self, group: list[int], others: list[int]) -> Change | None:
        """The clearest one between a channel of `group` and one of the `others`."""
        pairs = np.ix_(group, others)
        both = np.array([self.plain[pairs], self.mirrored[pairs]]) * self.is_changed()[pairs]
        is_mirrored, i, j = best = np.unravel_index(np.abs(both).argmax(), both.shape)
        if not both[best]:
            return None
        return Change(group[i], others[j], bool(is_mirrored), float(np.angle(both[best])), abs(both[best]))
