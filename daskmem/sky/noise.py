"""The colour of an instrument's noise."""

import numpy as np


def knee_shape(lmax: int, knee_ell: float | None, slope: float | None) -> np.ndarray:
    """Its power (l) over the white level. The monopole, where the law has no end, is as the dipole."""
    if not knee_ell or slope is None:
        return np.ones(lmax + 1)
    return 1 + (np.maximum(np.arange(lmax + 1), 1) / knee_ell) ** slope
