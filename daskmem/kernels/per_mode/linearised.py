"""The per-mode solve as a linear filter at each l, which gives its errors and the chi^2 to expect."""

import numpy as np

from daskmem.kernels.linear import inverse_root, quadratic_form, whiten, whiten_spectra


class LinearisedSolve:
    """The Wiener filter that the solve becomes for small h.

        a_estimated = W d,    W = s C R^T (s R C R^T + M)^-1

    R is `response` (l, channel, field), and C = L L^T with L = `factor` (l, field, field). s is `softness`, 4
    / alpha: the solve acts as if the prior were s C. M is `assumed_noise` (l, channel), the inverse of w_lm
    averaged over m. The noise that is really in the data is N, `noise` (l, channel).

    If s = 1 and M = N, the error is the posterior variance. These estimates are the project's own
    (docs/method.md, "Response" and "Errors and chi^2").
    """

    def __init__(
        self,
        noise: np.ndarray,
        assumed_noise: np.ndarray,
        response: np.ndarray,
        factor: np.ndarray,
        softness: float,
    ) -> None:
        self._assumed_noise, self._factor, self._softness = assumed_noise, factor, softness
        self._noise, self._alive = noise, np.isfinite(noise)
        self._excess = np.divide(noise, assumed_noise, out=np.ones_like(noise), where=self._alive)
        projection, root = inverse_root(whiten(response @ factor, assumed_noise).mT * np.sqrt(softness))
        # The first two take whitened data to h / sqrt(s) and to the whitened residual. The third takes the
        # true h to the part of it that the estimate misses.
        self._to_hidden = root @ projection.mT
        self._to_residual = np.eye(noise.shape[1]) - projection @ projection.mT
        self._missed = root @ root.mT

    def error_power(self) -> np.ndarray:
        """Return the spectrum (l, field) of each field's error.

        diag[(1 - W R) C (1 - W R)^T + W N W^T]
        """
        from_noise = np.sum((self._factor @ self._to_hidden) ** 2 * self._excess[:, None], axis=2)
        return np.sum((self._factor @ self._missed) ** 2, axis=2) + self._softness * from_noise

    def response(self) -> np.ndarray:
        """Return the expected cross-spectrum of each estimate with the truth, over the truth's spectrum.

            (W R C)_ii / C_ii

        The result is (l, field), and zero for a field with no prior power.
        """
        own = np.sum(self._factor**2, axis=2)
        return np.divide(
            own - quadratic_form(self._factor, self._missed), own, out=np.zeros_like(own), where=own > 0
        )

    def error_power_given(
        self, response: np.ndarray, weights: np.ndarray, leftover: np.ndarray
    ) -> np.ndarray:
        """Return the errors' spectra (l, field) if estimates of other fields were first subtracted.

            diag[(1 - W R) C (1 - W R)^T + (W - T V) N (W - T V)^T + T E T^T],    T = W R_known

        R_known is those fields' `response` (l, channel, known). Their estimates combine the channels' noise
        with V, `weights` (l, known, channel). They have a further error with the diagonal spectrum E,
        `leftover` (l, known).
        """
        passed, noise = self.filter() @ response, np.where(self._alive, self._noise, 0)
        from_noise = np.sum((self.filter() - passed @ weights) ** 2 * noise[:, None], axis=2)
        from_known = np.sum(passed**2 * leftover[:, None], axis=2)
        return np.sum((self._factor @ self._missed) ** 2, axis=2) + from_noise + from_known

    def filter(self) -> np.ndarray:
        """Return W (l, field, channel)."""
        return self._factor @ self._to_hidden * np.sqrt(self._softness / self._assumed_noise)[:, None]

    def expected_chi2(self) -> np.ndarray:
        """Return what `chi2` gives if the noise and the prior are right, so that D = R C R^T + N."""
        from_noise = np.sum(self._to_residual**2 * self._excess[:, None], axis=2)
        return self._chi2(from_noise + np.sum(self._to_hidden**2, axis=1) / self._softness)

    def chi2(self, spectra: np.ndarray) -> np.ndarray:
        """Return the mean chi^2 of a mode (l), for data with the cross-spectra D = `spectra`.

            chi^2_l = sum_channels [(1 - R W) D (1 - R W)^T]_cc / N_c

        This is eq. 10 of Stolyarov et al. (2005) averaged over m, but with 1 / N in place of w_lm.
        """
        return self._chi2(quadratic_form(self._to_residual, whiten_spectra(spectra, self._assumed_noise)))

    def blame(self, spectra: np.ndarray) -> np.ndarray:
        """Return how far the data's misfit d^T P d falls if each channel is left out, by (l, channel + 1).

            (P D P)_cc / P_cc - 1,    P = (s R C R^T + M)^-1

        The last column is the whole misfit, tr(P D) - channels. All are 0 on average if the model is right.
        """
        inverse, whitened = self._to_residual, whiten_spectra(spectra, self._assumed_noise)
        drops = quadratic_form(inverse, whitened) / np.maximum(np.einsum("lcc->lc", inverse), 1e-14) - 1
        return np.column_stack([drops, np.sum(inverse * whitened, axis=(1, 2)) - drops.shape[1]])

    def _chi2(self, residual_power: np.ndarray) -> np.ndarray:
        return np.sum(self._alive * residual_power / self._excess, axis=1)
