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
    """Return the factor (l) that a harmonic gains from s = `steps` derivatives that raise or lower its spin.

        sqrt((l + s)! / (l - s)!)

    This holds between spin 0 and spin s. It is zero for l < s.
    """
    ell = np.arange(lmax + 1.0)
    return np.sqrt(np.prod([(ell - k) * (ell + k + 1) for k in range(steps)], axis=0).clip(0))


def pure_scale(lmax: int) -> np.ndarray:
    """Return the factor (l) from B_lm to the scalar field that holds only B (Smith 2006).

        sqrt((l + 2)! / (l - 2)!)

    Below l = 2, where there is no B, it keeps its value at l = 2.
    """
    return np.maximum(lowering(lmax, 2), 24**0.5)


def for_ducc(array: np.ndarray, axes: int) -> np.ndarray:
    """Add the first axis, which ducc0 wants even for spin 0. `axes` counts the other axes."""
    return array[None] if array.ndim == axes else array
