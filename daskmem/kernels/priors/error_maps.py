"""Error maps, from the errors of all bands.

The bands' variances cannot simply be added. A wrong law's error is as local as the emission itself: it adds
up from band to band in the Galactic plane, and cancels where a coarse band only rings. So what a Galactic
source leaves is summed as a share of its power, and then scaled by the square of its own map.
"""

from dataclasses import dataclass, replace

import numpy as np

from daskmem.kernels.priors.errors import BandErrors
from daskmem.kernels.priors.nodes import Corners, corners
from daskmem.kernels.priors.sources import Sources
from daskmem.kernels.sphere.rings import nside_of

PLACE_NSIDE = 16  # of the grid on which the bands' errors are found
COARSE_NSIDE = 128  # of the error maps, at most
_DETECTION, _LEARNT = 5, 0.7  # an amplitude over its error; a parameter's error over its doubt


class ErrorSums:
    """Sums over the bands, each times its share of the variance of a map with one beam."""

    def __init__(self) -> None:
        self.noise = self.leaks = self.power = np.zeros(())

    def add(self, errors: BandErrors, power: np.ndarray, shares: np.ndarray) -> None:
        """`shares` (source + channel) turn a variance in the band's maps into one in that map."""
        of_sources, of_channels = np.split(shares, [power.shape[1]])
        self.noise = self.noise + errors.noise * of_channels @ errors.noise.mT
        self.leaks = self.leaks + of_sources[:, None, None] * errors.leaks
        self.power = self.power + of_sources * power


@dataclass(frozen=True)
class ErrorMaps:
    """`brightness` (Galactic source, pixel) is each one's mean square, and `power` (place, Galactic source)
    its fitted power, both with one beam. That of the `sums` may be another."""

    sums: ErrorSums
    is_isotropic: np.ndarray
    brightness: np.ndarray
    power: np.ndarray
    around: Corners  # the places around each pixel

    @classmethod
    def of(cls, sums: ErrorSums, sources: Sources, maps: np.ndarray) -> "ErrorMaps":
        """For the outputs' `maps` (output, stokes, pixel), which have the beam of the `sums`."""
        galactic, pixels = np.flatnonzero(~sources.is_isotropic), maps.shape[-1]
        unmixing = np.linalg.inv(sources.outputs[np.ix_(galactic, galactic)].T) @ np.eye(len(maps))[galactic]
        squares = np.mean(np.tensordot(unmixing.astype(maps.dtype), maps, 1) ** 2, axis=1)
        around = corners(PLACE_NSIDE, nside_of(pixels) or 1, (0, pixels))
        first = cls(sums, sources.is_isotropic, squares, sums.power[:, galactic], around)
        # The true amplitude's mean square is that of its map, plus that of its error.
        return replace(
            first, brightness=squares + np.reshape(list(map(first.variance, unmixing)), (-1, pixels))
        )

    def rms(self, weights: np.ndarray) -> np.ndarray:
        """(2, pixel): of the whole error, and of the noise."""
        return np.sqrt([self.variance(weights), self.noise(weights)], dtype=np.float32)

    def noise(self, weights: np.ndarray) -> np.ndarray:
        """The noise's variance (pixel) in the sum of the outputs with these `weights` (output)."""
        return self.around.interpolate((self.sums.noise @ weights @ weights)[:, None])[:, 0]

    def variance(self, weights: np.ndarray) -> np.ndarray:
        """The same for the whole error."""
        even, shares = self._by_place()
        shares = self.around.interpolate(
            np.column_stack([even @ weights @ weights, shares @ weights @ weights])
        )
        return shares[:, 0] + np.sum(shares[:, 1:] * self.brightness.T, axis=1)

    def mean_covariance(self, region: np.ndarray) -> np.ndarray:
        """(output, output), over the pixels that are true in `region`."""
        (even, shares), places = self._by_place(), len(self.power)
        total = np.tensordot(self.around.sums(region, places), even, 1)
        for source, own in enumerate(self.brightness):
            total += np.tensordot(self.around.sums(region * own, places), shares[:, source], 1)
        return total / max(region.sum(), 1)

    def _by_place(self) -> tuple[np.ndarray, np.ndarray]:
        """What does not follow the Galaxy; and what does, for a brightness of 1."""
        even = self.sums.noise + self.sums.leaks[:, self.is_isotropic].sum(axis=1)
        return even, self.sums.leaks[:, ~self.is_isotropic] / np.maximum(self.power, 1e-300)[:, :, None, None]


def parameter_change(
    errors: ErrorMaps, maps: np.ndarray, amplitude: int, moment: int, doubt: float
) -> np.ndarray:
    """(3, pixel): a parameter less its mean, which is moment / amplitude, and its `rms` errors.

    Q and U are taken along the direction of polarisation. All are NaN where the amplitude is not detected,
    or where the data add little to the parameter's `doubt`.
    """
    each, own = np.eye(len(maps)), maps[amplitude].astype(float)
    size = np.hypot(*own) if len(own) > 1 else own[0]
    size = np.where(size > _DETECTION * np.sqrt(errors.variance(each[amplitude])), size, np.nan)
    found = np.vstack([np.sum(maps[moment] * own, axis=0) / size, errors.rms(each[moment])]) / size
    return np.where(found[1] < _LEARNT * doubt, found, np.nan)
