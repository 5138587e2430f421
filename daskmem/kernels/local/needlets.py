"""The bands of l in which local fields are cleaned. They are cosine needlets.

    h_j(l) = cos(pi / 2 (t(l) - j))  for |t(l) - j| < 1,    sum_j h_j(l)^2 = 1  for l >= 2

t(l) rises linearly from j at the peak of band j to j + 1 at the next peak. In this module h is such a band's
window, not a hidden variable. A map is multiplied by h once to make the band, and once more when the cleaned
bands are added up.

The needlet ILC is that of Delabrouille et al. (2009). The peaks and grids are the project's own
(docs/local.md, "Bands").
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskmem.kernels.linear import loose_ilc

_PEAKS = (12, 25, 50, 100, 200, 400, 640, 900, 1200, 1600, 2000, 2560)
_LATER_RATIO = 1.28  # between peaks beyond those
_NEAR = 1.15  # peaks closer than this ratio serve as one
_RISE = 1.35  # the ratio between the two peaks at which a filtered channel comes in
_COSTLY = 1000  # from here on, bands take most of a run's time, so they are fewer and their grids coarser
_FEWEST_MODES = 100  # seen, in the first band
FADED = 1e-3  # of the sharpest window: a channel below this is left out of a band
_GONE = 1e-5  # where every window is below this, maps hold only rounding
_BRIGHT, _GAIN_TOP, _GAIN_STEP = 0.2, 400, 1.5  # least window, highest l, and ratio in l, of gain bands
_ROUGH = 0.03  # the gain errors that a rough CMB must bear
_FEWEST_PIXELS = 8000  # seen, in any band


@dataclass(frozen=True)
class Needlet:
    """One band, and how its maps are made. A band map is the synthesis of a channel's alm times `gain`.

        gain_c = h common / B_c,    common = B_sharpest whitening

    B_c (l) is the window of channel c. So all the band's maps have the same window, h times `common`. This
    `gain` is a filter in l, not a calibration.
    """

    window: np.ndarray  # h (l), up to the band's end
    sharpest: np.ndarray  # (l): of its channels' windows
    common: np.ndarray  # (l); it makes the CMB nearly white, so that all the band's modes count alike
    channels: tuple[int, ...]
    gain: np.ndarray  # (these channels, l)
    noise: np.ndarray  # (these channels): the mean variance of their band maps' noise
    modes: float  # independent ones, on the whole sky
    nside: int

    @property
    def top(self) -> int:
        return len(self.window) - 1

    @property
    def centre(self) -> float:
        """The rms l of its modes."""
        ell = np.arange(self.top + 1)
        return float(np.sqrt(np.average(ell**2, weights=(2 * ell + 1) * (self.window * self.sharpest) ** 2)))

    @property
    def undo(self) -> np.ndarray:
        """The factor h / common (l), from a cleaned band map's alm to its share of the field (no beam)."""
        return self.window / self.common

    def spectrum_of_unit_variance(self) -> np.ndarray:
        """Return this band's share (l) of the field's C_l, for a band map of variance 1.

            (h / common)^2 4 pi / sum_l (2 l + 1) h^2

        The map is taken to be white noise times h.
        """
        ell = np.arange(self.top + 1)
        return self.undo**2 * 4 * np.pi / ((2 * ell + 1) @ self.window**2)


def unfiltered(windows: np.ndarray) -> np.ndarray:
    """Return the `windows` (l, channel), with that of a filtered channel made to fall steadily from l = 0.

    A filtered channel's window is zero at some l below its last. It is raised to its maximum over higher l.
    """
    falling = np.maximum.accumulate(windows[::-1], axis=0)[::-1]
    return np.where(np.any((windows == 0) & (falling > 0), axis=0), falling, windows)


def signal_starts(windows: np.ndarray) -> np.ndarray:
    """Return the first l (channel) at which each of the `windows` (l, channel) is above zero, or else 0."""
    return np.argmax(windows > 0, axis=0)


def lowest_multipole(windows: np.ndarray) -> int:
    """The first l at which any of the `windows` (l, channel) is above zero."""
    return int(np.argmax(np.any(windows > 0, axis=1)))


def reach_of(windows: np.ndarray) -> int:
    """The highest l up to which some channel of `windows` (l, channel) sees without a gap."""
    return int(np.cumprod(unfiltered(windows) > _GONE, axis=0).sum(axis=0).max()) - 1


def default_peaks(windows: np.ndarray, sky_fraction: float) -> list[int]:
    """Return the l at which the bands peak, for the channels' `windows` (l, channel).

    There are fewer at low l if little sky is seen, and two where a channel's window or grid ends abruptly,
    or where a filtered channel starts.
    """
    top, peaks = reach_of(windows), list(_PEAKS)
    while peaks[-1] < top:
        peaks.append(round(peaks[-1] * _LATER_RATIO))
    peaks, windows = with_starts(peaks, signal_starts(windows)), unfiltered(windows)
    ends: list[int] = []
    lasts = np.cumprod(windows > 0, axis=0).sum(axis=0) - 1
    for end, channel in sorted((int(last), channel) for channel, last in enumerate(lasts)):
        if 2 < end < top and windows[end, channel] > FADED and not any(end / _NEAR < done for done in ends):
            ends.append(end)
            peaks = [peak for peak in peaks if not end / _NEAR**2 < peak < end * _NEAR]
            peaks += [int(end / _NEAR), end]  # so that the band which lacks it begins just below
    lowest = math.sqrt(_FEWEST_MODES / sky_fraction)
    highest = min(top, max(top / _NEAR, _COSTLY))
    return sorted(peak for peak in peaks if lowest <= peak <= highest)


def with_starts(peaks: list[int], starts: np.ndarray) -> list[int]:
    """So that the first band which has a filtered channel begins at its start, and rises quickly."""
    done: list[int] = []
    for start in sorted({*starts.tolist()}, reverse=True):
        if start > _PEAKS[0] / 2 and not any(own < start * _RISE**2 for own in done):
            done.append(start)
            peaks = [
                peak for peak in peaks if peak in done or not start / _RISE < peak < start * _RISE * _NEAR
            ]
            peaks += [start, round(start * _RISE)]
    return peaks


def cosine_windows(peaks: Sequence[int], top: int, lowest: int = 2) -> list[np.ndarray]:
    """Return h (l) for a band at l = 0 and for one at each peak.

    The last stays at 1 up to `top`. All are zero for l < `lowest`.
    """
    peaks, ell = sorted({0, *(peak for peak in peaks if peak <= top)}), np.arange(top + 1)
    distance = np.abs(np.interp(ell, peaks, np.arange(len(peaks))) - np.arange(len(peaks))[:, None])
    windows = np.where((distance < 1) & (ell >= lowest), np.cos(np.pi / 2 * distance), 0)
    return [np.trim_zeros(window, "b") for window in windows if window.any()]


def grid_for(top: int, sky_fraction: float = 1) -> int:
    """The nside of a band's maps. It can be coarse, as only a small correction is ever analysed from it."""
    nside = max(
        top / (2.9 if top > _COSTLY else 2.5), math.sqrt(_FEWEST_PIXELS / 12 / max(sky_fraction, 1e-3))
    )
    return 4 * math.ceil(nside / 4)


def needlet(
    window: np.ndarray,
    windows: np.ndarray,
    noise: np.ndarray,
    order: Sequence[int],
    sky_fraction: float,
    whitening: np.ndarray,
) -> Needlet:
    """Return the band whose h (l) is `window`, with its maps' noise variance and its number of modes.

        noise_c = sum_l (2 l + 1) / (4 pi) gain_c^2 N_c
        modes = [sum_l (2 l + 1) p]^2 / sum_l (2 l + 1) p^2,    p = (h B_sharpest)^2

    B is `windows` and N is `noise`, both (l, channel). p is the band's spectrum of a CMB that `whitening` (l)
    has made white, as it nearly does. `order` lists the channels by rising frequency. A channel is left out
    if it has faded by the band's end, or has no signal at some l of the band.
    """
    top, ell = len(window) - 1, np.arange(len(window))
    beams, windows, inside = unfiltered(windows)[: top + 1], windows[: top + 1], window > 0
    weakest = beams.min(axis=0) * np.all(windows[inside] > 0, axis=0)
    channels = [channel for channel in order if weakest[channel] > FADED * weakest.max()]
    sharpest = beams[:, weakest.argmax()]
    common = sharpest * whitening[: top + 1]
    gain, power = window * common / np.where(inside, windows[:, channels].T, 1), (window * sharpest) ** 2
    return Needlet(
        window,
        sharpest,
        common,
        tuple(channels),
        gain,
        noise=(gain**2 * np.where(inside, noise[: top + 1, channels].T, 0)) @ (2 * ell + 1) / (4 * np.pi),
        modes=float(((2 * ell + 1) @ power) ** 2 / ((2 * ell + 1) @ power**2)),
        nside=grid_for(top, sky_fraction),
    )


def gain_windows(windows: np.ndarray) -> list[np.ndarray]:
    """h (l) of the bands for measuring gains: at the first acoustic peak, and lower for wide beams.

    Channels that are filtered there get a band just above their start.
    """
    fading = np.minimum(np.cumprod(unfiltered(windows) > _BRIGHT, axis=0).sum(axis=0) - 1, _GAIN_TOP)
    found = []
    while len(fading := fading[fading >= 4]):
        top = int(fading[fading >= fading.max() / _GAIN_STEP].min())
        found.append(cosine_windows([top // 4, top // 2, top], top)[-2])
        fading = fading[fading < top]
    lows, reach = [int(np.argmax(own > 0)) for own in found], reach_of(windows)
    covered = max(lows, default=0)
    for start in sorted({*signal_starts(windows).tolist()}, reverse=True):
        if covered < start < reach / _RISE and not any(start <= low < 2 * start for low in lows):
            top = min(max(2 * start, _GAIN_TOP), reach)
            found.append(cosine_windows([start, (start + top) // 2, top], top)[-2])
            lows.append(start)
    return [own for own in found if np.all(windows[: len(own)][own > 0] > 0, axis=0).any()]


def by_multipole(bands: list[Needlet], values: np.ndarray, lmax: int) -> np.ndarray:
    """Turn `values` v_j by band (band, ...) into values by multipole (l, ...): sum_j h_j(l)^2 v_j."""
    shares = np.array([np.pad(band.window**2, (0, lmax - band.top)) for band in bands])
    return np.tensordot(shares, values, (0, 0))


def over_windows(weights: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """Turn `weights` (l, channel) on band maps into weights on alm, by dividing by the `windows`."""
    return np.divide(weights, windows, out=np.zeros_like(weights), where=(weights != 0) & (windows != 0))


def rough_cmb_weights(
    bands: list[Needlet], spectra: np.ndarray, windows: np.ndarray, mixing: np.ndarray
) -> np.ndarray:
    """Return weights (l, channel) on the alm that give a rough CMB, by one ILC for each band's whole sky.

    The weights are those of `loose_ilc`, for the band maps' covariance in CMB units:

        Sigma_cd = sum_l (2 l + 1) / (4 pi) gain_c gain_d D_cd / (r_c r_d)

    D is `spectra` (l, channel, channel), and r is the CMB's `mixing` (channel). A thousandth of the noise is
    added to the diagonal.
    """
    weights = np.zeros((len(bands), len(mixing)))
    for row, band in zip(weights, bands, strict=True):
        channels, modes = list(band.channels), (2 * np.arange(band.top + 1) + 1) / (4 * np.pi)
        own = np.maximum(mixing[channels], 1e-70)
        covariance = np.einsum(
            "l,il,jl,lij->ij",
            modes,
            band.gain,
            band.gain,
            spectra[: band.top + 1][:, channels][:, :, channels],
        )
        covariance = (covariance + np.diag(band.noise) * 1e-3) / np.outer(own, own)
        row[channels] = loose_ilc(covariance, np.ones(len(own)), _ROUGH) / own
    return over_windows(by_multipole(bands, weights, len(spectra) - 1), windows)
