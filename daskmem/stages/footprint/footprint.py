"""Which pixels of one grid are seen. The whole sky is a footprint too, and costs nothing to read."""

from dataclasses import dataclass

import numpy as np

from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.regrid import at_centres, resample_seen


@dataclass(frozen=True)
class Footprint:
    """The whole sky. `fraction` is the share of the sky that is seen."""

    nside: int
    fraction: float

    def seen(self, pixels: Span) -> np.ndarray:
        return self.wholly_seen(self.nside, pixels)

    def wholly_seen(self, nside: int, pixels: Span) -> np.ndarray:
        """Which of these pixels of any grid have no cut in them."""
        return np.ones(pixels[1] - pixels[0], bool)

    def centres_seen(self, nside: int, pixels: Span) -> np.ndarray:
        """Which of them have none at their centres."""
        return self.wholly_seen(nside, pixels)

    def zeroed(self, values: np.ndarray, pixels: Span) -> np.ndarray:
        """The `values` (..., pixel) with zeros in the cut."""
        return values


@dataclass(frozen=True)
class CutSky(Footprint):
    mask: StoredArray  # (pixel): true where seen

    def wholly_seen(self, nside: int, pixels: Span) -> np.ndarray:
        return resample_seen(self.mask.span, self.nside, nside, pixels)

    def centres_seen(self, nside: int, pixels: Span) -> np.ndarray:
        return at_centres(self.mask, nside, pixels)

    def zeroed(self, values: np.ndarray, pixels: Span) -> np.ndarray:
        return np.where(self.seen(pixels), values, 0)
