"""The per-mode solve as a filter by l, from which its errors follow."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskmem.engine import Sealed
from daskmem.kernels.per_mode.entropy import GAUSSIAN_ALPHA
from daskmem.kernels.per_mode.linearised import LinearisedSolve
from daskmem.stages.per_mode.prior import model, regularisation
from daskmem.stages.per_mode.weights import stored_weights, weighted_fraction
from daskmem.stages.stage import Context, view


@dataclass(frozen=True)
class Linearisation:
    model: Sealed
    assumed: np.ndarray  # (channel): the white noise that the weights stand for
    softness: float

    def solve(self, known: Sequence[int] = ()) -> LinearisedSolve:
        noise, transfer, response, factor = (
            self.model[n][:] for n in ("noise", "noise_transfer", "response", "factor")
        )
        factor[:, :, list(known)] = 0
        return LinearisedSolve(noise, self.assumed * transfer, response, factor, self.softness)


@view(model, regularisation, stored_weights, weighted_fraction, when="has_model")
def linearisation(context: Context) -> Linearisation:
    # Averaged over m, w_lm is its scale / (4 pi). A cut lowers the weights and the data alike.
    assumed = 4 * np.pi / np.array(stored_weights(context).scale)
    assumed *= weighted_fraction(context) if context.job.per_mode_weights else 1
    return Linearisation(model(context), assumed, GAUSSIAN_ALPHA / regularisation(context).summary["alpha"])
