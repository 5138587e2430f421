"""Take the foregrounds' mean laws out of the channels' B cross-spectra, band by band.

The channels d are whitened by their noise. The combinations Q d hold neither dust nor synchrotron, if the
laws are right. Dust is so bright that a small error in its law, or in a gain, would still leave much of it.
So whatever follows a template t = T d of the dust, which holds no CMB, is regressed out too:

    z = (Q - b T) d,    b = (Q S T^T - Q T^T) / (T S T^T)

That costs one of a band's n modes. The foregrounds' power and their correlation then drop out, and what is
left of them is the scatter of their laws over the sky. The method is the project's own.
"""

from typing import NamedTuple

import numpy as np

from daskmem.kernels.linear import quadratic_form, whiten, whiten_spectra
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
    of_templates, noise = quadratic_form(templates, spectra), np.sum(templates**2, axis=2)
    of_templates = np.maximum(of_templates, noise * (1 + np.sqrt(2 / bands.modes))[:, None])
    dust = templates[:, :1]
    rows = null - null @ (spectra - np.eye(channels)) @ dust.mT / of_templates[:, :1, None] * dust
    rows = inverse_square_root(rows @ rows.mT) @ rows
    left = rows @ spectra @ rows.mT * (bands.modes / (bands.modes - 1))[:, None, None]
    power = (of_templates - noise) / size[:, :2] ** 2
    return Reduced(left, bands.modes - 1, whiten(rows.mT, bands.noise).mT, power, bands.ell)


def law_misfit(bands: Bands, laws: np.ndarray) -> float:
    """Return -2 ln L of the mean `laws` (channel, 2), with any covariance in what they and the CMB leave.

        sum over bands of n ln det(Q S Q^T)

    A sum of squares would let synchrotron's law stray, to take up some of the dust's scatter. One mode of
    noise is added for each row, as a band may have fewer modes than rows.
    """
    spectra, design = whiten_spectra(bands.spectra, bands.noise), np.column_stack([laws, np.ones(len(laws))])
    null = _complement(whiten(design[None].repeat(len(spectra), 0), bands.noise))
    floor = (null.shape[1] / bands.modes)[:, None, None] * np.eye(null.shape[1])
    return float(bands.modes @ np.linalg.slogdet(null @ spectra @ null.mT + floor)[1])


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
