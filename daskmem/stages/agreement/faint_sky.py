"""The channels' covariance in bands of l, over the part of the sky where no channel is bright."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskmem.kernels.local.needlets import Needlet, cosine_windows, needlet, unfiltered
from daskmem.kernels.sphere.modes import mode_count, multipoles, within
from daskmem.kernels.sphere.rings import containing_pixels
from daskmem.kernels.sphere.transforms import synthesise
from daskmem.stages.channels.ring_sums import PATCH_NSIDE

_PEAKS = (0.1, 0.25, 0.5, 0.75, 1)  # of the highest l
_BRIGHT = 2  # times a channel's usual variance: a patch below this is faint, as is the fainter half


def bands_for(windows: np.ndarray, noise: np.ndarray, spin: int) -> list[Needlet]:
    """For the channels' `windows` and `noise` (l, channel). Where a window is 0, its channel is left out."""
    top, order = len(windows) - 1, range(windows.shape[1])
    whitening = np.ones(top + 1) if spin else np.arange(top + 1) + 0.5
    reach = int(np.sort(np.cumprod(unfiltered(windows) > 0, axis=0).sum(axis=0))[-2]) - 1  # of two channels
    shapes = cosine_windows([round(share * reach) for share in _PEAKS], reach)[1:] if reach > 5 else []
    bands = (needlet(shape, windows, noise, order, 1, whitening) for shape in shapes)
    return [band for band in bands if band.channels]


def cut_to(alm: np.ndarray, lmax: int, window: np.ndarray) -> np.ndarray:
    """The `alm` (..., mode) times a `window` (l), and laid out only up to its end."""
    top = len(window) - 1
    return (
        alm[..., within(lmax, (0, mode_count(lmax)), top)[0]] * window[multipoles(top, (0, mode_count(top)))]
    )


class BandCovariance(NamedTuple):
    """As if there were no taper, with zeros for the channels that are not in the band."""

    covariance: np.ndarray  # (part, channel, part, channel)
    noise: np.ndarray  # (channel)
    modes: float


@dataclass(frozen=True)
class FaintSky:
    """Which patches are `faint`, and the means over those of the taper's square and of its fourth power.

    `noise` (channel) is the noise power there, over that of the whole seen sky.
    """

    faint: np.ndarray
    square: float
    fourth: float
    noise: np.ndarray

    @classmethod
    def of(cls, maps: np.ndarray, taper: np.ndarray, grid: int, nside: int, noise: np.ndarray) -> "FaintSky":
        """From `maps` (channel, pixel) under a `taper` (pixel), both at nside `grid`.

        Brightness is judged at `nside`. `noise` (channel, 2, patch) has the ring sums' `patches`, in units of
        the whole seen sky's variance.
        """
        patches = containing_pixels(grid, (0, len(taper)), nside)

        def means(values: np.ndarray) -> np.ndarray:
            return np.bincount(patches, values) / np.bincount(patches)

        square, fourth = means(taper**2), means(taper**4)
        kept = square > square.max() / 20
        power = np.array([means(np.abs(own) ** 2)[kept] / square[kept] for own in maps]) + 1e-300
        excess = np.max(power / np.median(power, axis=1, keepdims=True), axis=0)
        kept[kept] = excess <= max(np.median(excess), _BRIGHT)
        faint = kept[containing_pixels(PATCH_NSIDE, (0, noise.shape[2]), nside)]
        area, variance = noise[:, :, faint].sum(axis=2).T + 1e-100
        return cls(faint, square[kept].mean(), fourth[kept].mean(), variance / area)

    def measure(self, band: Needlet, lmax: int, alm: list[np.ndarray]) -> BandCovariance:
        """`alm` has each channel's (part, mode), up to `lmax`. Every part is mapped as a scalar."""
        kept = self.faint[containing_pixels(band.nside, (0, 12 * band.nside**2), PATCH_NSIDE)]
        maps = np.zeros((len(alm[0]), len(alm), np.count_nonzero(kept)))
        for channel, gain in zip(band.channels, band.gain, strict=True):
            for part, own in enumerate(cut_to(alm[channel], lmax, gain)):
                maps[part, channel] = synthesise(own, band.nside, band.top)[kept]
        rows, noise = maps.reshape(-1, maps.shape[2]), np.zeros(len(alm))
        noise[list(band.channels)] = band.noise
        covariance = rows @ rows.T / (max(rows.shape[1], 1) * self.square)
        modes = band.modes * self.faint.mean() * self.square**2 / self.fourth
        return BandCovariance(covariance.reshape(2 * maps.shape[:2]), noise * self.noise, modes)
