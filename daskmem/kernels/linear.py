"""Linear algebra at fixed l. Signal exceeds noise by up to 1e12 in power, so all of it avoids squaring."""

import numpy as np


def prior_factor(covariance: np.ndarray) -> np.ndarray:
    """L (..., field, field) with L L^T = C, for a C that may be singular and span many decades.

    The entropy depends on the choice of L. This one, rms x the symmetric root of the correlation
    matrix, does not depend on the fields' order or units.
    """
    rms = np.sqrt(np.einsum("...ii->...i", covariance))
    scale = np.where(rms > 0, rms, 1)
    values, axes = np.linalg.eigh(covariance / scale[..., :, None] / scale[..., None, :])
    roots = np.sqrt(np.where(values > 1e-14, values, 0))
    return rms[..., :, None] * ((axes * roots[..., None, :]) @ axes.mT)


def whiten(matrix: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Divide the channels of (l, channel, any) by the noise's rms."""
    return matrix / np.sqrt(noise)[:, :, None]


def whiten_spectra(spectra: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Cross-spectra in units of the noise; a channel without weight is given noise alone."""
    whitened = whiten(whiten(spectra, noise).mT, noise)
    return whitened + np.isinf(noise)[:, :, None] * np.eye(noise.shape[1])


def inverse_root(gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For G (..., n, k): G^T U and the triangular U with U U^T = (1 + G G^T)^-1."""
    n, k = gain.shape[-2:]
    identity = np.broadcast_to(np.eye(n), (*gain.shape[:-2], n, n))
    q = np.linalg.qr(np.concatenate([gain.mT, identity], axis=-2))[0]
    return q[..., :k, :], q[..., k:, :]


def quadratic_form(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The diagonal of rows @ matrix @ rows^T."""
    return np.sum((rows @ matrix) * rows, axis=-1)


def whitener(covariance: np.ndarray) -> np.ndarray:
    """W (..., n, n) with W C W^T = 1, for a C whose entries span many decades."""
    rms = np.sqrt(np.einsum("...ii->...i", covariance))
    values, axes = np.linalg.eigh(covariance / rms[..., :, None] / rms[..., None, :])
    return (axes / np.sqrt(np.maximum(values, 1e-14))[..., None, :]).mT / rms[..., None, :]


def split_by_response(response: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mixes of channels for a field with this `response` (channel).

    One (channel) that passes it whole, and the differences (channel - 1, channel), which hold none of it.
    """
    best, identity = int(np.argmax(response**2 / noise)), np.eye(len(response))
    reference = identity[best] / response[best]
    return reference, np.delete(identity - np.outer(response, reference), best, axis=0)


def loose_ilc(covariance: np.ndarray, gains: np.ndarray, looseness: float) -> np.ndarray:
    """Weights (channel) of least variance, for a `covariance` in CMB units.

    Gain errors below `looseness` cannot make them cancel the CMB.
    """
    covariance = covariance + looseness**2 * np.diag(covariance).min() * np.eye(len(gains))
    scale = np.diag(covariance) ** -0.5
    weights = scale * np.linalg.solve(covariance * np.outer(scale, scale), scale * gains)
    return weights / (weights @ gains)
