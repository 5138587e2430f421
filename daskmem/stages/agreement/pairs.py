"""The channels' maps at the largest scales, compared in pairs for a change of sign, angle or frame."""

from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple

import numpy as np

from daskmem.io.maps.frames import NAMES, rotation
from daskmem.kernels.agreement.likeness import Change, Likeness, levelled
from daskmem.kernels.agreement.noise import ABOVE_STEEP_NOISE, is_steep
from daskmem.kernels.spectra.power import auto_power
from daskmem.kernels.sphere.modes import mode_count
from daskmem.kernels.sphere.transforms import synthesise
from daskmem.stages.agreement.faint_sky import FaintSky, cut_to
from daskmem.stages.channels.ring_sums import PATCH_NSIDE
from daskmem.stages.spectra.taper import Taper

_TOP, _LOWEST = 64, 3  # multipoles
_UNLIKE = 0.15  # a correlation
_SHOWS_SKY = 3  # times the power of its noise


class Stranger(NamedTuple):
    """Channels that are alike, but are unlike a group that is at least as large until they are changed."""

    channels: list[int]
    others: list[int]
    change: Change | None  # of sign or angle
    frames: tuple[str, str] | None  # or else they seem to be in the first, and the others in the second


class Pairs(NamedTuple):
    sky: FaintSky
    correlation: np.ndarray  # (channel, channel)
    size: np.ndarray  # (channel): the rms of its map, in its own unit
    strangers: list[Stranger]
    loners: list[int]  # these show a sky, but one that is like no other channel's

    def best_correlation(self, channel: int) -> float:
        return float(np.delete(self.correlation[channel], channel).max())


@dataclass(frozen=True)
class PairComparison:
    """Of alm up to `lmax`, under a `taper`, whose noise has the power `noise` (l, channel).

    `patterns` has what `FaintSky.of` needs of that noise.
    """

    lmax: int
    taper: Taper
    noise: np.ndarray
    patterns: np.ndarray

    @property
    def _lowest(self) -> int:
        """Filtered channels are waited for, unless they start too late to be compared."""
        starts = np.argmax(np.isfinite(self.noise), axis=0)
        return int(np.max(starts, initial=_LOWEST, where=starts <= min(_TOP, self.lmax / 2)))

    @property
    def _window(self) -> np.ndarray:
        """It makes the sky roughly white."""
        ell = np.arange(min(self.lmax, max(_TOP, 2 * self._lowest)) + 1.0)
        return ell * (ell >= self._lowest)

    @property
    def _nside(self) -> int:
        return 64 if len(self._window) > _TOP + 1 else 32 if self.lmax > 32 else 16

    def _map(self, alm: np.ndarray) -> np.ndarray:
        """I, or Q + i U."""
        pixels = synthesise(alm if len(alm) > 1 else alm[0], self._nside, len(self._window) - 1)
        return pixels[0] + 1j * pixels[1] if len(alm) > 1 else pixels

    def compare(self, alm: list[np.ndarray]) -> Pairs:
        """`alm` has each channel's (part, mode)."""
        low, top = [cut_to(own, self.lmax, self._window) for own in alm], len(self._window) - 1
        taper = self.taper.at_centres(self._nside, (0, 12 * self._nside**2)).astype(float) + 1e-20
        maps, count = np.array(list(map(self._map, low))), 2 * np.arange(top + 1) + 1
        power = np.array([auto_power(own, top, (0, mode_count(top))).mean(axis=1) for own in low]) + 1e-100
        share = np.mean(taper**2) ** 2 / np.mean(taper**4)
        modes = share * (power @ count) ** 2 / (power**2 @ count)
        noise = (count * self._window**2) @ np.nan_to_num(self.noise[: top + 1], posinf=0)
        steep = is_steep(self.noise)
        shows_sky = power @ count > np.where(steep, ABOVE_STEEP_NOISE, _SHOWS_SKY) * noise * np.mean(taper**2)
        shows_sky &= np.isfinite(self.noise[self._lowest])
        likeness = Likeness.of(even := levelled(maps, taper), modes * (shows_sky | ~steep))
        groups, strangers, loners = likeness.groups(), [], []
        for rank, group in enumerate(groups[1:], 1):
            changes = [(found, own) for own in groups[:rank] if (found := likeness.change(group, own))]
            if changes:
                change, others = max(changes, key=lambda pair: pair[0].correlation)
                strangers.append(Stranger(group, others, change, None))
            elif shows_sky[group].any():
                first = next(channel for channel in group if shows_sky[channel])
                least = likeness.least[first, groups[0]].max()
                if frames := self._frames(low[first], even[groups[0]], taper, least):
                    strangers.append(Stranger(group, groups[0], None, frames))
                elif len(group) == 1 < len(groups[0]) and np.sort(likeness.plain[first].real)[-2] < _UNLIKE:
                    loners += group
        patches = PATCH_NSIDE // (1 if share < 0.5 or top >= _TOP else 2 if top >= 32 else 4)
        sky = FaintSky.of(maps, taper, self._nside, patches, self.patterns)
        return Pairs(sky, likeness.plain.real, np.sqrt(power @ count), strangers, loners)

    def _frames(
        self, alm: np.ndarray, others: np.ndarray, taper: np.ndarray, least: float
    ) -> tuple[str, str] | None:
        """The change of frame that makes the map of these `alm` like one of the `others`, if any does."""
        import healpy

        found = {}
        for frames in permutations(NAMES, 2):
            rotated = alm.copy()
            for part in rotated:
                healpy.rotate_alm(part, matrix=rotation(*frames))
            found[frames] = np.max((others.conj() @ levelled(self._map(rotated)[None], taper)[0]).real)
        return max(found, key=found.__getitem__) if max(found.values()) > least else None
