"""The per-mode solve as a filter by l, from which its errors follow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskmem.engine import Sealed
from daskmem.kernels.per_mode.entropy import GAUSSIAN_ALPHA
from daskmem.kernels.per_mode.linearised import LinearisedSolve
from daskmem.stages.footprint.regions import regions_of
from daskmem.stages.noise.splits import channel_noise
from daskmem.stages.per_mode.prior import model, regularisation
from daskmem.stages.per_mode.weights import stored_weights, weighted_fraction
from daskmem.stages.stage import Context, Fitting, view


@dataclass(frozen=True)
class Linearisation:
    model: Sealed
    assumed: np.ndarray  # (channel): the white noise that the weights stand for
    softness: float
    used: np.ndarray  # (channel): the others have no weight
    noise: np.ndarray | None = (
        None  # (l, channel), in place of the model's, which has only the shared channels'
    )

    def real_noise(self) -> np.ndarray:
        """N (l, channel), which is infinite for those that are not used."""
        return np.where(self.used, self.model["noise"][:] if self.noise is None else self.noise, np.inf)

    def solve(self, known: Sequence[int] = ()) -> LinearisedSolve:
        transfer, response, factor = (self.model[n][:] for n in ("noise_transfer", "response", "factor"))
        factor[:, :, list(known)] = 0
        assumed = np.where(self.used, self.assumed * transfer, np.inf)
        return LinearisedSolve(self.real_noise(), assumed, response, factor, self.softness)


@view(model, regularisation, stored_weights, weighted_fraction, when="has_model")
def linearisation(context: Context) -> Linearisation:
    # Averaged over m, w_lm is its scale / (4 pi). A cut lowers the weights and the data alike.
    assumed = 4 * np.pi / np.array(stored_weights(context).scale)
    assumed *= weighted_fraction(context) if context.job.per_mode_weights else 1
    softness = GAUSSIAN_ALPHA / regularisation(context).summary["alpha"]
    return Linearisation(model(context), assumed, softness, context.job.is_shared)


@view(linearisation, regions_of, channel_noise, when="has_model")
def by_region(context: Fitting) -> list[tuple[float, Linearisation]]:
    """Each region's share of the sky, and the filter there."""
    linear, regions = linearisation(context), regions_of(context)
    noise = channel_noise(context).power if context.job.has_regions else None
    filters = (replace(linear, used=own, noise=noise) for own in regions.members(len(linear.used)))
    return list(zip(regions.shares, filters, strict=True))
