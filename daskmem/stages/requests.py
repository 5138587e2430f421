"""What a run's [spectra] and [tensors] tables ask for, with every default filled in."""

from dataclasses import dataclass

import numpy as np

from daskmem.io.maps.sources import Source


@dataclass(frozen=True)
class SpectraRequest:
    """The same for all of a run's jobs, as they share one analysis mask."""

    bins: tuple[int, ...] | None  # None: to suit the share of the sky
    masks: tuple[Source, ...]
    of_channels: bool
    on_faint_sky: bool  # the mask is chosen from the polarised foregrounds
    is_tapered: bool = True  # known once the maps have been scanned


@dataclass(frozen=True)
class TensorRequest:
    """The spectra are BB (l) in uK_CMB^2, up to the run's lmax."""

    lmin: int
    lmax: int
    lensing_amplitude: float | None  # None: fitted
    lensing: np.ndarray
    tensors: np.ndarray  # for r = 1
