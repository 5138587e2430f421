"""The per-mode solve as a filter by l: the errors of its fields, and the misfit to expect."""

import numpy as np

from daskmem.kernels.linear import inverse_root, quadratic_form, whiten, whiten_spectra


class LinearisedSolve:
    """The solve as a filter by l, to tell what it leaves.

    It assumes the noise power `assumed_noise`, 1 / (w_lm averaged over m), and a prior `softness` times
    the true one. Where neither differs from the truth, its error is the posterior variance.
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
        # From whitened data to h, and to the residual; and from the true h to what is missed of it.
        self._to_hidden = root @ projection.mT
        self._to_residual = np.eye(noise.shape[1]) - projection @ projection.mT
        self._missed = root @ root.mT

    def error_power(self) -> np.ndarray:
        """(l, field)."""
        from_noise = np.sum((self._factor @ self._to_hidden) ** 2 * self._excess[:, None], axis=2)
        return np.sum((self._factor @ self._missed) ** 2, axis=2) + self._softness * from_noise

    def response(self) -> np.ndarray:
        """(l, field): the expected cross-spectrum of a field's map with the truth, over the truth's."""
        own = np.sum(self._factor**2, axis=2)
        return np.divide(
            own - quadratic_form(self._factor, self._missed), own, out=np.zeros_like(own), where=own > 0
        )

    def error_power_given(
        self, response: np.ndarray, weights: np.ndarray, leftover: np.ndarray
    ) -> np.ndarray:
        """(l, field), if other fields with this `response` (l, channel, known) were taken out of the data.

        Their estimates mix the channels' noise by `weights` (l, known, channel), and have a further error
        with the spectrum `leftover` (l, known).
        """
        passed, noise = self.filter() @ response, np.where(self._alive, self._noise, 0)
        from_noise = np.sum((self.filter() - passed @ weights) ** 2 * noise[:, None], axis=2)
        from_known = np.sum(passed**2 * leftover[:, None], axis=2)
        return np.sum((self._factor @ self._missed) ** 2, axis=2) + from_noise + from_known

    def filter(self) -> np.ndarray:
        """(l, field, channel): from data to fields."""
        return self._factor @ self._to_hidden * np.sqrt(self._softness / self._assumed_noise)[:, None]

    def expected_chi2(self) -> np.ndarray:
        """A mode (l), if noise and prior are right."""
        from_noise = np.sum(self._to_residual**2 * self._excess[:, None], axis=2)
        return self._chi2(from_noise + np.sum(self._to_hidden**2, axis=1) / self._softness)

    def chi2(self, spectra: np.ndarray) -> np.ndarray:
        """A mode (l), for data with these cross-spectra."""
        return self._chi2(quadratic_form(self._to_residual, whiten_spectra(spectra, self._assumed_noise)))

    def _chi2(self, residual_power: np.ndarray) -> np.ndarray:
        return np.sum(self._alive * residual_power / self._excess, axis=1)
