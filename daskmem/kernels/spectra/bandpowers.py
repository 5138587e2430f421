"""Bandpowers of pairs of tapered maps, by the MASTER method (Hivon et al. 2002), and their covariance.

For two maps with the beams b and b', the seen spectrum D less its noise is binned as

    y_i = mean over the band i of D_l / (b_l b'_l),    <y> = A C,    A = Bin diag(1 / b b') M diag(b b')

M is the taper's coupling matrix. With K = A summed over each band's l, the bandpowers are K^-1 y, and their
windows are K^-1 A. On the whole sky those are flat within a band, and zero outside it.

The covariance is Gaussian. Each pair's own block V follows from `Geometry.scatter`. Between pairs it is

    Cov(ab, cd) = V_ab^1/2 diag(rho_ac rho_bd + rho_ad rho_bc) (V_cd^1/2)^T

with rho the maps' correlation in each band. That form cannot give a negative variance.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmem.kernels.linear import prior_factor, whitener
from daskmem.kernels.spectra.geometry import Geometry
from daskmem.kernels.spectra.leftover import possible_leftover

_FADED = 1e-5  # a beam below which a map has no bandpower
_CLEAR = 2.5  # sigmas, from which a measured power begins to replace the expected one
_BANDS = 60  # about as many as the default has at most


class Maps(NamedTuple):
    """Each map is one part of a field or a channel. Spectra (l, map, map) are as the taper shows them."""

    parts: str  # a letter for each map
    beams: np.ndarray  # (l, map)
    total: np.ndarray  # as measured
    signal: np.ndarray  # that, less the noise
    expected: np.ndarray  # what is known of the total: the CMB, the noise, and any fitted foregrounds
    noise: np.ndarray
    of_splits: np.ndarray  # the part of the noise that was measured in splits, whose scatter counts twice
    unevenness: np.ndarray  # (map, 2): the means of the noise variance and of its square under w^4, as ratios
    leftover: np.ndarray  # (l, map): the foregrounds that the cleaning says it leaves, with no beam
    lensing: dict[int, np.ndarray]  # BB (l), for each map that is a cleaned CMB's B


class Binned(NamedTuple):
    """The first axis is the pair. Bands that a pair's beams do not reach hold zeros."""

    measured: np.ndarray  # (pair, band): false for those
    C_l: np.ndarray  # (pair, band)
    leftover: np.ndarray  # (pair, band): the foregrounds that may be left in it
    windows: np.ndarray  # (pair, band, l)
    root: np.ndarray  # V^1/2 (pair, band, band)


def default_edges(lmax: int, sky_fraction: float) -> list[int]:
    """Return bands that are wide enough to be nearly independent, and that widen with l."""
    least, edges = 4 / np.sqrt(sky_fraction), [2]
    stop = lmax + 1 - (0 if sky_fraction == 1 else min(round(least), lmax // 4))  # power beyond lmax leaks in
    while edges[-1] + 1.5 * (width := round(max(least, min(edges[-1] / 4, max(lmax / _BANDS, 16))))) <= stop:
        edges.append(edges[-1] + width)
    return [*edges, stop]


def _flat_bins(edges: Sequence[int], lmax: int) -> np.ndarray:
    """Return (band, l), true inside each band."""
    ell = np.arange(lmax + 1)
    return np.array([(ell >= start) & (ell < stop) for start, stop in pairwise(edges)])


def total_power(maps: Maps, edges: Sequence[int], geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Return the total spectra (l, map) that the covariance assumes, and its three rho (3, band, map, map).

    Errors that followed a band's own measurement would be small wherever that is low by chance. So the total
    is the expected one, but in combinations of maps whose measured power clearly differs from it.

    The first rho is that of the total. The second adds the scatter of uneven noise, and the third that of
    noise which is subtracted through splits.
    """
    from scipy.special import softmax  # slow to import

    auto = np.maximum(np.einsum("lii->li", maps.expected), 1e-300)
    rms, each = np.where(maps.beams < _FADED, np.inf, np.sqrt(auto)), geometry.count[:, 0]
    # Each l counts by what it adds to a typical band's variance, which at low l is very uneven.
    logarithm = np.ma.masked_invalid(np.log(rms / np.maximum(maps.beams, _FADED))).mean(axis=1).filled(0)
    bins = _flat_bins(edges, geometry.lmax)
    weights = softmax(np.where(bins, 4 * logarithm - np.log(each), -np.inf), axis=1)
    modes = geometry.sky_fraction / (weights**2 @ (1 / each))
    measured, expected, noise, of_splits = (
        np.tensordot(weights, own / rms[:, :, None] / rms[:, None], 1)
        for own in (maps.total, maps.expected, maps.noise, maps.of_splits)
    )
    count = len(maps.parts)
    whiten = whitener(expected := expected + 1e-6 * np.eye(count))
    ratios, axes = np.linalg.eigh(whiten @ measured @ whiten.mT)
    ratios = np.where(ratios > 1e-9, ratios, 1)  # else no map reaches the band, or it has too few modes
    # The eigenvalues of a sample covariance spread by chance (Marchenko and Pastur), more so with many maps.
    sigmas = np.abs(np.sqrt(ratios) - 1) * np.sqrt(2 * modes)[:, None] - np.sqrt(2) * (np.sqrt(count) - 1)
    factor = np.linalg.solve(whiten, axes) * np.sqrt(ratios ** np.clip((sigmas - _CLEAR) / 2, 0, 1))[:, None]
    level = np.sum(factor**2, axis=2)

    ell = np.log(np.arange(geometry.lmax + 1) + 0.5)
    smooth = np.exp(
        np.column_stack(
            [np.interp(ell, weights @ ell, own) for own in np.log(level / np.einsum("bii->bi", expected)).T]
        )
    )

    def scaled(matrices: np.ndarray, by_map: np.ndarray) -> np.ndarray:
        return matrices * np.sqrt(by_map[..., :, None] * by_map[..., None, :])

    (mean, square), room = maps.unevenness.T, 1 / np.maximum(np.einsum("bii->bi", noise), level)
    noise, of_splits = scaled(noise, room), scaled(of_splits, room)
    total = prior_factor(scaled(factor @ factor.mT, 1 / level) + scaled(noise, mean) - noise)
    uneven = scaled(noise, np.sqrt(np.maximum(square - mean**2, 0)))
    return auto * smooth, np.array([total @ total.mT, uneven, scaled(of_splits, np.sqrt(square))])


def bandpowers(
    maps: Maps, total: np.ndarray, pairs: Sequence[tuple[int, int]], edges: Sequence[int], geometry: Geometry
) -> Binned:
    """Return those of some `pairs` of maps, which all have the same two parts. `total` is (l, map)."""
    letters, bins = "".join(maps.parts[i] for i in pairs[0]), _flat_bins(edges, geometry.lmax)
    (a, b), ell = np.transpose(pairs), geometry.lmax + 1
    measured = ~(((maps.beams[:, a] < _FADED) | (maps.beams[:, b] < _FADED)).T @ bins.T)
    beams = (maps.beams[:, a] * maps.beams[:, b]).T[:, None]
    weights = measured[:, :, None] * bins / np.maximum(beams, _FADED**2)
    sized = weights * np.sqrt(total[:, a] * total[:, b]).T[:, None]
    # One pass for all the pairs, as the angles' functions cost more than their use.
    rows = geometry.sensitivity(letters, weights.reshape(-1, ell).T).T.reshape(weights.shape) * beams
    scatter = geometry.scatter(letters, sized.reshape(-1, ell).T).T.reshape(weights.shape)
    undo = np.linalg.inv(rows @ bins.T * measured[:, None] + ~measured[:, None] * np.eye(len(bins)))
    own, windows = undo @ sized @ scatter.mT @ undo.mT, undo @ rows
    values = (undo @ weights @ maps.signal[:, a, b].T[:, :, None])[:, :, 0]
    leftover = (a == b)[:, None] * measured * (maps.leftover[:, a].T @ bins.T) / bins.sum(axis=1)
    for row in (row for row, (i, j) in enumerate(pairs) if i == j and i in maps.lensing):
        excess, sigma = (
            values[row] - windows[row] @ maps.lensing[a[row]],
            np.sqrt(2 * np.abs(np.diag(own[row]))),
        )
        leftover[row] = possible_leftover(
            bins @ np.arange(ell) / bins.sum(axis=1), excess, sigma, leftover[row]
        )
    return Binned(measured, values, leftover, windows, prior_factor((own + own.mT) / 2))


def covariance_rows(
    roots: np.ndarray, leftover: np.ndarray, pairs: Sequence[tuple[int, int]], rho: np.ndarray, row: int
) -> np.ndarray:
    """Return the covariance (band, pair, band) of the pair in this `row` with all the `pairs`.

    `roots` and `leftover` are those of `Binned`, and `rho` is from `total_power`. The leftover counts as an
    error of its own size. Half of its variance is common to all bands.
    """
    (a, b), (c, d) = pairs[row], np.transpose(pairs)
    shared = np.sum(rho[:, :, a, c] * rho[:, :, b, d] + rho[:, :, a, d] * rho[:, :, b, c], axis=0)
    found = np.einsum("ik,kp,pjk->ipj", roots[row], shared, roots, optimize=True)
    found[:, row] += (np.outer(leftover[row], leftover[row]) + np.diag(leftover[row] ** 2)) / 2
    return found
