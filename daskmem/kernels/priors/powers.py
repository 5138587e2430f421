"""Each source's likeliest power at every node of a band.

A node with nu modes and the measured covariance D has the log likelihood

    -nu / 2 (log det Sigma + tr Sigma^-1 D)

Its slope in log p_k is nu / 2 (shown_k - expected_k), with

    shown_k = p_k tr(T_k Sigma^-1 D Sigma^-1),    expected_k = p_k tr(T_k Sigma^-1)

So each power is multiplied by about their ratio, over and over, which keeps it positive.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from daskmem.kernels.jit import kernel
from daskmem.kernels.local.needlets import Needlet
from daskmem.kernels.priors.cholesky import factorise, unwhiten, whiten
from daskmem.kernels.priors.nodes import corners
from daskmem.kernels.priors.sources import Sources
from daskmem.kernels.simd import LANES, aligned_zeros, splat, vectors

STEPS = 60
_DAMPING = 0.9
GALACTIC_SLOPE = -2.5  # of C_l, by which one band's powers foretell the next one's
_FORECAST_MODES = 0.25  # what that forecast is worth
_FLAT_BELOW = 30  # the l below which a power law is taken to level off, as that of galaxies does


@dataclass(frozen=True)
class BandData:
    """What the nodes of one `band` have measured. Its maps are in units of their mean noise."""

    band: Needlet
    nside: int  # of the nodes
    covariance: np.ndarray  # D (node, channel, channel)
    noise: np.ndarray  # n (node, channel)
    seen: np.ndarray  # (node): the share of its pixels

    @property
    def modes(self) -> np.ndarray:
        """nu (node)."""
        return self.seen * self.band.modes / len(self.seen)

    def view_of(self, sources: Sources) -> Sources:
        return sources.in_band(self.band.channels, np.sqrt(self.band.noise))


def _power_law(top: int, slope: float | np.ndarray) -> np.ndarray:
    return (np.arange(top + 1.0) + _FLAT_BELOW) ** np.asarray(slope)[..., None]


def band_variance(band: Needlet, slope: float | np.ndarray) -> np.ndarray:
    """Of the band's map of a field whose C_l is about l^slope."""
    modes = (2 * np.arange(band.top + 1) + 1) / (4 * np.pi)
    return _power_law(band.top, slope) @ (modes * (band.window * band.common) ** 2)


def spectra_of_unit_variance(band: Needlet, slopes: np.ndarray) -> np.ndarray:
    """The band's share (l, source + channel) of the C_l of things whose band maps have a variance of 1.

    Those are sources with these `slopes`, and then each channel's noise, which is taken to be white.
    """
    modes = (2 * np.arange(band.top + 1) + 1) / (4 * np.pi)
    signal = band.window**2 * _power_law(band.top, slopes) / band_variance(band, slopes)[:, None]
    return np.vstack([signal, (band.gain / band.common) ** 2 / (band.gain**2 @ modes)[:, None]]).T


def fit_bands(
    bands: Iterable[BandData],
    sources: Sources,
    held: Iterable[np.ndarray],
    starts: list[np.ndarray] | None = None,
    steps: int = STEPS,
) -> Iterator[np.ndarray]:
    """Yield p (node, source) of each band, from the coarsest on. `held` is as for `fit_powers`, by band."""
    before = None
    for number, (data, fixed) in enumerate(zip(bands, held, strict=True)):
        forecast, scale = np.array(np.inf), band_variance(data.band, GALACTIC_SLOPE)
        if before:
            forecast = scale * corners(before[0], data.nside, (0, len(data.seen))).interpolate(before[1])
        power = fit_powers(data, sources, fixed, forecast, starts[number] if starts else None, steps)
        before = data.nside, power / scale
        yield power


def fit_powers(
    data: BandData,
    sources: Sources,
    held: np.ndarray,
    forecast: np.ndarray,
    start: np.ndarray | None = None,
    steps: int = STEPS,
) -> np.ndarray:
    """Return p (node, source). A source whose entry of `held` is not NaN keeps that power.

    A Galactic source's has a weak gamma prior, which peaks at the `forecast` (node, source). So where the
    channels cannot see it, it neither falls to zero nor climbs to their noise.
    """
    own, nodes = data.view_of(sources), len(data.seen)
    even, is_held = own.is_isotropic, ~np.isnan(held)
    power = np.where(is_held, held, _first_guess(data, own, forecast) if start is None else start)
    weight = _FORECAST_MODES / np.maximum(data.modes, 1)[:, None] * ~even
    measured, levels = _in_lanes(data.covariance), _in_lanes(np.hstack([power, data.noise]))
    traces, channels = aligned_zeros(len(levels), 2, len(own), LANES), data.noise.shape[1]
    for _ in range(steps):
        levels[:, : len(own)] = _in_lanes(power)
        _traces(own.templates, measured, levels, aligned_zeros(3, channels, channels, LANES), traces)
        shown, expected = traces.transpose(1, 0, 3, 2).reshape(2, -1, len(own))[:, :nodes] * power
        shown[:, even], expected[:, even] = data.modes @ shown[:, even], data.modes @ expected[:, even]
        expected += weight * power / np.maximum(forecast, 1e-300)
        ratio = (shown + weight) / np.maximum(expected, 1e-300)
        power = np.where(is_held, held, power * ratio.clip(1e-4, 1e4) ** _DAMPING)
    return power


def _first_guess(data: BandData, sources: Sources, forecast: np.ndarray) -> np.ndarray:
    """Half of the most that each could have. An isotropic one starts below that of the faintest node."""
    variance = np.einsum("ncc->nc", data.covariance) + 1e-3 * data.noise
    largest = np.max(np.einsum("kcc->kc", sources.templates) / variance[:, None], axis=2)
    unseen = np.zeros_like(largest) + np.nan_to_num(forecast, posinf=0)
    power = np.divide(0.5, largest, out=unseen, where=largest > 1e-100)
    faintest = power[data.seen >= data.seen.max() / 2].min(axis=0)
    return np.where(sources.is_isotropic, faintest / 10, power)


def _in_lanes(values: np.ndarray) -> np.ndarray:
    """From (node, ...) to (group, ..., lane). The last node fills up the last group."""
    padded = values[np.minimum(np.arange(-(-len(values) // LANES) * LANES), len(values) - 1)]
    return np.ascontiguousarray(np.moveaxis(padded.reshape(-1, LANES, *values.shape[1:]), 1, -1))


@kernel
def _traces(
    templates: np.ndarray, covariance: np.ndarray, level_lanes: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """tr(T_k Sigma^-1 D Sigma^-1) and tr(T_k Sigma^-1), into `out` (group, 2, source, lane)."""
    measured, levels, traces = vectors(covariance), vectors(level_lanes), vectors(out)
    factor, inverse, product = vectors(work)[0], vectors(work)[1], vectors(work)[2]
    channels = len(factor)
    for group in range(len(levels)):
        factorise(templates, levels[group], factor)
        for i in range(channels):
            for j in range(channels):
                inverse[i, j] = splat(1.0 if i == j else 0.0)
            whiten(factor, inverse, i)
            unwhiten(factor, inverse, i)
            for j in range(channels):
                entry = splat(0.0)
                for k in range(channels):
                    entry += inverse[i, k] * measured[group, k, j]
                product[i, j] = entry
        for k in range(len(templates)):
            traces[group, 0, k] = traces[group, 1, k] = splat(0.0)
        for i in range(channels):
            for j in range(i + 1):
                entry = splat(0.0)
                for k in range(channels):
                    entry += product[i, k] * inverse[j, k]
                for k in range(len(templates)):
                    both = templates[k, i, j] * (1 if i == j else 2)
                    traces[group, 0, k] += both * entry
                    traces[group, 1, k] += both * inverse[i, j]
