"""What spin means for the shape of an array.

Intensity has spin 0: a map is (pixel), and its alm (mode). Polarisation has spin 2, and a first axis of
length 2: Q and U on maps, E and B on alm, in HEALPix's convention. Any rows come after that axis.
"""

import numpy as np

PARTS = {0: "T", 2: "EB"}
STOKES = {0: "I", 2: "QU"}


def leading(spin: int) -> tuple[int, ...]:
    """The shape of the axes that spin adds."""
    return (2,) if spin else ()


def lowering(lmax: int, steps: int) -> np.ndarray:
    """(l): sqrt((l + steps)! / (l - steps)!), the factor from so many derivatives that change the spin."""
    ell = np.arange(lmax + 1.0)
    return np.sqrt(np.prod([(ell - k) * (ell + k + 1) for k in range(steps)], axis=0).clip(0))


def pure_scale(lmax: int) -> np.ndarray:
    """(l): the scalar field that holds only B, over B. Below l = 2, where there is no B, it is as at 2."""
    return np.maximum(lowering(lmax, 2), 24**0.5)


def for_ducc(array: np.ndarray, axes: int) -> np.ndarray:
    """It wants that first axis without a spin too. `axes` counts the others."""
    return array[None] if array.ndim == axes else array
