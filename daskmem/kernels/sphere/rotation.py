"""Turn alm, and the axes of Q and U, from one coordinate frame to another.

A `matrix` takes the unit vectors of the old frame to those of the new.
"""

import ducc0
import numpy as np


def rotate_alm(alm: np.ndarray, lmax: int, matrix: np.ndarray, threads: int = 1) -> np.ndarray:
    """Turn the `alm` (..., mode) to the new frame in place, and return them. E and B turn as scalars do."""
    from scipy.spatial.transform import Rotation  # slow to import, and many runs do not need it

    return ducc0.sht.rotate_alm(alm, lmax, *Rotation.from_matrix(matrix).as_euler("zyz"), threads, out=alm)


def polarisation_turn(directions: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return exp(2 i psi) (pixel), the factor on Q + i U at `directions` (pixel, 3) of the new frame.

    psi is the angle from the new frame's meridian to the old one's. U has HEALPix's sign.
    """
    pole = matrix[:, 2]
    along = pole[2] - directions[:, 2] * (directions @ pole)
    across = directions[:, 1] * pole[0] - directions[:, 0] * pole[1]
    return np.exp(2j * np.arctan2(across, along))
