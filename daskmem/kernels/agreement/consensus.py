"""Find the largest set of channels that see one CMB, and measure every channel against it."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from daskmem.kernels.agreement.reference import BandSky, gain_against, reference_cmb

_SIGMAS, _BIASES = 5, 2  # a departure counts beyond so many errors from chance, plus so many bounds on bias
_OVERLAP = 1.3  # neighbouring bands share modes, which raises the error of their mean
_FINE_TOLERANCE, _FINE = 0.002, 0.01
_FEW, _TRIED = 5, np.geomspace(0.4, 2.5, 33)  # channels, among which so many gains are tried as rivals
_MOST_FOR_PAIRS = 20  # channels; with more, not every pair is tried for leaving out


class Gain(NamedTuple):
    """One channel's share of the others' CMB, in each band or in all. `chance` is infinite if unknown."""

    value: np.ndarray
    chance: np.ndarray
    bias: np.ndarray

    @property
    def sigma(self) -> np.ndarray:
        return np.hypot(self.chance, self.bias)

    def mean(self) -> "Gain":
        """Over the bands. Chance averages out, and bias does not."""
        if not (known := np.isfinite(self.chance)).any():
            return Gain(*np.array([1, np.inf, 0]))
        value, chance, bias = (own[known] for own in self)
        weights = (self.sigma[known] + 1e-30) ** -2
        weights /= weights.sum()
        return Gain(weights @ value, _OVERLAP * np.linalg.norm(weights * chance), weights @ bias)

    def differs_from(self, value: float, least: float) -> np.ndarray:
        """Whether it does so beyond doubt, and by more than `least`."""
        return np.abs(self.value - value) > np.maximum(_SIGMAS * self.chance + _BIASES * self.bias, least)

    def is_off(self, least: float) -> bool:
        return bool(self.mean().differs_from(1, least) or self.differs_from(1, least).any())


class Consensus(NamedTuple):
    """The `core` of channels that agree is empty if no CMB was found. `gains` has one for every channel.

    With few channels, an error in any one of several `rivals` may explain why they disagree. The likeliest
    comes first. Each has the gain that it would need.
    """

    core: list[int]
    gains: list[Gain]
    rivals: list[tuple[int, float]]


class Comparison(NamedTuple):
    """Gains within `tolerance` of 1 must do no harm, and those within `least` of it count as right.

    `laws` (channel, law) are those that foregrounds might have, and `order` is by rising frequency.
    """

    bands: Sequence[BandSky]
    laws: np.ndarray
    order: Sequence[int]
    tolerance: float
    least: float

    def consensus(self, suspects: Sequence[int] = ()) -> Consensus:
        """The `suspects` are known to be wrong. They are measured, but are never in the core."""
        channels = [c for c in self.order if c not in suspects]
        for candidates in _subsets(channels):
            for clarity, core in sorted(((self._clarity(own), own) for own in candidates), reverse=True):
                if clarity and (agreed := self._if_agreed(core)) is not None:
                    gains = [agreed.get(c) or self._gain(c, core) for c in sorted(self.order)]
                    odd = [c for c in channels if c not in core]
                    is_unsure = len(odd) == 1 and len(channels) <= _FEW
                    return Consensus(core, gains, self._rivals(channels, odd[0]) if is_unsure else [])
        return Consensus([], [self._gain(c, []) for c in self.order], [])

    def _rivals(self, channels: list[int], odd: int) -> list[tuple[int, float]]:
        """The other channels on which some gain would make the `odd` one right, and all agree.

        An error of 20% in a CMB channel can look like one of 500% in a dust channel. The smaller is likelier.
        """
        core, found = [c for c in channels if c != odd], []
        for rival in core:
            left = np.array([self._with_gain(rival, g)._gain(odd, core).mean() for g in _TRIED])
            miss = np.where(np.isfinite(left[:, 1]), left[:, 0] - 1, np.nan)
            for i in np.flatnonzero(miss[:-1] * miss[1:] < 0):
                gain = float(np.average(_TRIED[i : i + 2], weights=np.abs(miss[[i + 1, i]])))
                if self._with_gain(rival, gain)._if_agreed(channels) is not None:
                    found.append((rival, gain))
                    break
        found += [(odd, float(self._gain(odd, core).mean().value))] * bool(found)
        return sorted(found, key=lambda own: abs(np.log(own[1])) if own[1] > 0 else np.inf)

    def _with_gain(self, channel: int, gain: float) -> "Comparison":
        scale = np.where(np.arange(len(self.order)) == channel, 1 / gain, 1)
        bands = [
            BandSky(
                own.covariance * np.outer(scale, scale), own.noise * scale**2, own.doubt * scale**2, own.modes
            )
            for own in self.bands
        ]
        return self._replace(bands=bands)

    def odd_one(self, core: list[int]) -> tuple[int, Gain] | None:
        """The one channel of this `core` that is off while all the rest agree, if there is just one."""
        if len(core) < 3 or self._if_agreed(core) is not None:
            return None
        rests = [(self._clarity(rest := [c for c in core if c != odd]), odd, rest) for odd in core]
        for clarity, odd, rest in sorted(rests, reverse=True):
            if clarity and (gain := self._gain(odd, rest)).is_off(self.least) and self._if_agreed(rest):
                return odd, gain
        return None

    def finer(self) -> "Comparison":
        """For channels that are known to agree roughly."""
        return self._replace(tolerance=_FINE_TOLERANCE, least=_FINE)

    def _clarity(self, core: list[int]) -> float:
        """The number of modes in which these channels certainly see a CMB."""
        found = (reference_cmb(band, np.array(core, int), self.laws, self.tolerance) for band in self.bands)
        return sum(
            band.modes * (cmb.least_power / cmb.variance) ** 2
            for band, cmb in zip(self.bands, found, strict=True)
            if cmb
        )

    def _if_agreed(self, core: list[int]) -> dict[int, Gain] | None:
        """Each one's gain against the rest, unless one is off."""
        gains = {}
        for channel in core:
            gains[channel] = self._gain(channel, [other for other in core if other != channel])
            if gains[channel].is_off(self.least):
                return None
        return gains

    def _gain(self, channel: int, core: list[int]) -> Gain:
        found = np.tile([1, np.inf, 0], (len(self.bands), 1))
        for row, band in zip(found, self.bands, strict=True):
            if band.covariance[channel, channel] and (
                cmb := reference_cmb(band, np.array(core, int), self.laws, self.tolerance)
            ):
                row[:] = gain_against(band, cmb, channel, self.tolerance)
        return Gain(*found.T)


def _subsets(channels: list[int]) -> Iterator[list[list[int]]]:
    """By falling size: all, all but one, all but two, and then only runs of neighbouring frequencies."""
    for size in range(len(channels), 1, -1):
        if len(channels) - size <= 1 + (len(channels) <= _MOST_FOR_PAIRS):
            yield list(map(list, combinations(channels, size)))
        elif len(channels) <= _MOST_FOR_PAIRS or not size & (size - 1):
            yield [channels[start : start + size] for start in range(len(channels) - size + 1)]
