"""Take the foregrounds' mean laws out of the channels' B cross-spectra, band by band.

The channels are whitened by their noise. Two combinations of them, t, are templates of dust and synchrotron
that hold no CMB. The others, z = Q d, hold neither of the two laws. A real law is never exactly the one that
was assumed, so whatever in z still follows t is regressed out too:

    S_z = (S_zz - S_zt S_tt^-1 S_tz) n / (n - 2)

For Gaussian maps with n modes this is a Wishart matrix with n - 2 modes. The foregrounds' power, their
correlation, and any error in the mean laws or in the channels' gains on them, all drop out. What is left of
the foregrounds is the scatter of their laws over the sky. The method is the project's own.
"""

from typing import NamedTuple

import numpy as np

from daskmem.kernels.linear import whiten, whiten_spectra
from daskmem.kernels.tensors.binning import Bands


class Reduced(NamedTuple):
    """The bands of z, scaled so that its noise is 1. A `row` is one of its channel - 2 combinations."""

    spectra: np.ndarray  # S_z (band, row, row)
    modes: np.ndarray  # (band)
    rows: np.ndarray  # (band, row, channel), which make z
    power: np.ndarray  # (band, 2): that of dust and of synchrotron, in the laws' units
    ell: np.ndarray


def reduced(bands: Bands, laws: np.ndarray) -> Reduced:
    """Return what is left without the mean `laws` (channel, 2), which are in CMB units."""
    spectra, (count, channels) = whiten_spectra(bands.spectra, bands.noise), bands.noise.shape
    design = whiten(np.column_stack([laws, np.ones(channels)])[None].repeat(count, 0), bands.noise)
    size = np.linalg.norm(design, axis=1)
    null, templates = _complement(design[:, :, :2]), np.linalg.pinv(design / size[:, None])[:, :2]
    templates = (scale := inverse_square_root(templates @ templates.mT)) @ templates  # their noise is 1 too
    of_templates, shared = templates @ spectra @ templates.mT, null @ spectra @ templates.mT
    left = null @ spectra @ null.mT - shared @ np.linalg.solve(of_templates, shared.mT)

    # The regression also removes the noise that z shares with t, where the foregrounds are faint.
    values, axes = np.linalg.eigh(of_templates)
    values = np.maximum(values, 1 + np.sqrt(2 / bands.modes)[:, None])
    common = null @ templates.mT @ axes / np.sqrt(values)[:, None]
    turn = inverse_square_root(np.eye(channels - 2) - common @ common.mT)
    power = (np.linalg.solve(scale, axes) ** 2 @ (values - 1)[:, :, None])[:, :, 0] / size[:, :2] ** 2
    left = turn @ left @ turn.mT * (bands.modes / (bands.modes - 2))[:, None, None]
    return Reduced(left, bands.modes - 2, whiten((turn @ null).mT, bands.noise).mT, power, bands.ell)


def law_misfit(bands: Bands, laws: np.ndarray) -> float:
    """Return how much the mean `laws` (channel, 2) leave unexplained: the sum of n ln tr(Q S Q^T)."""
    spectra, design = whiten_spectra(bands.spectra, bands.noise), np.column_stack([laws, np.ones(len(laws))])
    null = _complement(whiten(design[None].repeat(len(spectra), 0), bands.noise))
    return float(bands.modes @ np.log1p(np.sum(null @ spectra * null, axis=(1, 2))) * null.shape[1])


def scatter_terms(data: Reduced, departures: np.ndarray, count: int) -> np.ndarray:
    """Return the `count` leading terms (band, row, term) of a law's scatter, as z sees them.

    `departures` (channel, draw) are laws that the sky might have, less the mean law. The terms are their
    principal components, each with its rms. The first is nearly the law's derivative by its index.
    """
    seen = data.rows @ departures / np.sqrt(departures.shape[1])
    directions = np.linalg.svd(seen[len(seen) // 2], full_matrices=False)[2][:count]
    return seen @ (directions.T * np.sign(directions[:, 0]))  # with signs that rounding cannot change


def inverse_square_root(matrices: np.ndarray) -> np.ndarray:
    """Return the symmetric root of the inverse of positive `matrices` (..., n, n). It turns rows least."""
    values, axes = np.linalg.eigh(matrices)
    return axes / np.sqrt(np.maximum(values, 1e-14))[..., None, :] @ axes.mT


def _complement(columns: np.ndarray) -> np.ndarray:
    """Return orthonormal rows that are orthogonal to the `columns` (..., n, k)."""
    return np.linalg.qr(columns, mode="complete")[0][..., columns.shape[-1] :].mT
