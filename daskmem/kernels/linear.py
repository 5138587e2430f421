"""Linear algebra on the small matrices of one multipole or one band. Symbols are in kernels/__init__.py.

The signal can exceed the noise by 1e12 in power. Forming a product such as G G^T would then round the noise
away, so these functions work with square roots of matrices where they can.
"""

import numpy as np


def prior_factor(covariance: np.ndarray) -> np.ndarray:
    """Return a factor L of the prior, with L L^T = C.

        L = S (S^-1 C S^-1)^(1/2),    S = diag(sqrt(C_ii))

    C is `covariance` (..., field, field), which may be singular and span many decades. The root is the
    symmetric one, and L has the shape of C.

    The entropy depends on the choice of L, which Stolyarov et al. (2005) do not state. This choice is the
    project's own (docs/method.md, "One mode"). It does not depend on the fields' order or units.
    """
    rms = np.sqrt(np.einsum("...ii->...i", covariance))
    scale = np.where(rms > 0, rms, 1)
    values, axes = np.linalg.eigh(covariance / scale[..., :, None] / scale[..., None, :])
    roots = np.sqrt(np.where(values > 1e-14, values, 0))
    return rms[..., :, None] * ((axes * roots[..., None, :]) @ axes.mT)


def whiten(matrix: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return N^(-1/2) X, for X = `matrix` (l, channel, any) and N = `noise` (l, channel)."""
    return matrix / np.sqrt(noise)[:, :, None]


def whiten_spectra(spectra: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the cross-spectra in units of the noise.

        N^(-1/2) D N^(-1/2)

    D is `spectra` (l, channel, channel) and N is `noise` (l, channel). A channel with no weight gets 1 on the
    diagonal, as if it held noise alone.
    """
    whitened = whiten(whiten(spectra, noise).mT, noise)
    return whitened + np.isinf(noise)[:, :, None] * np.eye(noise.shape[1])


def inverse_root(gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return G^T U and U, where U is the upper triangular matrix with

        U U^T = (1 + G G^T)^-1

    G is any matrix `gain` (..., n, k), so the results are (..., k, n) and (..., n, n). They are the two
    blocks of Q in the QR factorisation of G^T stacked on the identity, so G G^T is never formed.
    """
    n, k = gain.shape[-2:]
    identity = np.broadcast_to(np.eye(n), (*gain.shape[:-2], n, n))
    q = np.linalg.qr(np.concatenate([gain.mT, identity], axis=-2))[0]
    return q[..., :k, :], q[..., k:, :]


def quadratic_form(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return the diagonal (..., k) of X M X^T, for X = `rows` (..., k, n) and M = `matrix` (..., n, n)."""
    return np.sum((rows @ matrix) * rows, axis=-1)


def whitener(covariance: np.ndarray) -> np.ndarray:
    """Return a matrix W (..., n, n) that turns variables into uncorrelated ones of unit variance.

        W C W^T = 1

    C is their `covariance` (..., n, n). Its entries may span many decades, so it is scaled to a correlation
    matrix first. The eigenvalues of that are raised to at least 1e-14.
    """
    rms = np.sqrt(np.einsum("...ii->...i", covariance))
    values, axes = np.linalg.eigh(covariance / rms[..., :, None] / rms[..., None, :])
    return (axes / np.sqrt(np.maximum(values, 1e-14))[..., None, :]).mT / rms[..., None, :]


def split_by_response(response: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a combination of channels that has a response of 1 to a field, and others that have none.

        reference = e_b / r_b,    difference_c = e_c - (r_c / r_b) e_b    for each channel c other than b

    r is the field's `response` (channel), and e_c picks out channel c. Channel b has the largest r^2 /
    `noise` (channel). The reference is (channel), and the differences are (channel - 1, channel).
    """
    best, identity = int(np.argmax(response**2 / noise)), np.eye(len(response))
    reference = identity[best] / response[best]
    return reference, np.delete(identity - np.outer(response, reference), best, axis=0)


def split_by_constraints(
    response: np.ndarray, nulled: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `split_by_response`, but no combination responds to any column of `nulled` (channel, law).

        reference . r = 1,    reference . b = 0,    differences r = 0,    differences b = 0

    The reference has the least noise that these constraints allow, and each costs one difference.
    """
    if not nulled.shape[1]:
        return split_by_response(response, noise)
    laws = np.column_stack([nulled, response]) / np.sqrt(noise)[:, None]
    size, count = np.linalg.norm(laws, axis=0), laws.shape[1]
    axes, triangle = np.linalg.qr(laws / size, mode="complete")
    rows = axes.T / np.sqrt(noise)
    return rows[count - 1] / (triangle[count - 1, -1] * size[-1]), rows[count:]


def loose_ilc(covariance: np.ndarray, gains: np.ndarray, looseness: float) -> np.ndarray:
    """Return the weights v (channel) of an internal linear combination (ILC) that tolerates gain errors.

        v = K^-1 g / (g^T K^-1 g),    K = Sigma + epsilon^2 min_c(Sigma_cc) 1

    Sigma is `covariance` (channel, channel) in CMB units, g is `gains` (channel), and epsilon is `looseness`.
    With epsilon = 0 these are the usual weights of least variance. The added term keeps relative gain errors
    below epsilon from making the weights cancel the CMB (docs/local.md, "Gains").
    """
    covariance = covariance + looseness**2 * np.diag(covariance).min() * np.eye(len(gains))
    scale = np.diag(covariance) ** -0.5
    weights = scale * np.linalg.solve(covariance * np.outer(scale, scale), scale * gains)
    return weights / (weights @ gains)
