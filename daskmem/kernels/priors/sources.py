"""What the channels hold, as sums of independent random variables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

_ROUNDING = 1e-8  # in variance. The transforms keep no law better than this, even with no doubt or noise


@dataclass(frozen=True)
class Sources:
    """Each source is an amplitude, and some terms that stand for its doubts.

    Every term has the variance p of the source that is its `owner` (term). One unit of it adds `readings`
    (term, channel) to the channels, and `outputs` (term, output) to the maps that are solved for. The first
    terms are the amplitudes, one for each source in turn. The first outputs are the components, likewise.
    """

    owner: np.ndarray
    readings: np.ndarray
    outputs: np.ndarray
    is_isotropic: np.ndarray  # (source)

    def __len__(self) -> int:
        return len(self.is_isotropic)

    def in_band(self, channels: Sequence[int], noise_rms: np.ndarray) -> "Sources":
        """As these channels read them, in units of their noise."""
        return replace(self, readings=self.readings[:, list(channels)] / noise_rms)

    def solving_for(self, outputs: Sequence[int]) -> "Sources":
        return replace(self, outputs=self.outputs[:, list(outputs)])

    @cached_property
    def templates(self) -> np.ndarray:
        """T (source, channel, channel)."""
        return self.covariance(self.readings, self.readings) * (
            1 + _ROUNDING * np.eye(self.readings.shape[1])
        )

    def covariance(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(..., source, left's, right's), for unit power, of two things that are (..., term, any)."""
        terms = (self.owner == source for source in range(len(self)))
        return np.stack([left[..., own, :].mT @ right[..., own, :] for own in terms], axis=-3)

    def precision(self, power: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The inverse of Sigma (node, channel, channel), from p (node, source) and n (node, channel)."""
        signal = np.tensordot(power, self.templates, 1)
        return np.linalg.inv(signal + noise[:, :, None] * np.eye(noise.shape[1]))
