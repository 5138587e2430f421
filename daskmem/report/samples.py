"""Maps and w_lm reduced to the points of an image, by tasks, so that the report never holds a whole one."""

from collections.abc import Callable
from functools import cache

import ducc0
import numpy as np
from dask.delayed import Delayed

from daskmem.engine.tasks import task
from daskmem.io.maps.sampling import gathered
from daskmem.kernels.sphere.modes import Span, first_mode, mode_count, multipoles, spans
from daskmem.kernels.sphere.transforms import synthesise
from daskmem.stages.agreement.large_scales import alm_up_to

WIDTH = 720
_SIDE = 400  # of the w_lm image, at most
_NSIDE = 256  # of a map that is made for an image
_READ = 2**20


@cache
def mollweide() -> tuple[np.ndarray, np.ndarray]:
    """Which points (row, column) of an image are on the sky, and their (theta, phi). Areas are equal."""
    from healpy.projector import MollweideProj

    projection = MollweideProj(xsize=WIDTH)
    x, y = (values[::-1] for values in projection.ij2xy())
    inside = ~np.ma.getmaskarray(x)
    theta, phi = projection.xy2ang(x.data[inside], y.data[inside])
    return inside, np.column_stack([theta, phi % (2 * np.pi)])


def sky_image(read: Callable[[Span], np.ndarray], nside: int) -> Delayed:
    """An image (..., row, column) of the nearest pixels; NaN off the sky."""
    return task(_sky_image, read, nside)


def _sky_image(read: Callable[[Span], np.ndarray], nside: int) -> np.ndarray:
    inside, angles = mollweide()
    return _pick(read, 12 * nside**2, inside, ducc0.healpix.Healpix_Base(nside, "RING").ang2pix(angles))


def harmonic_image(read: Callable[[Span], np.ndarray], window: np.ndarray) -> Delayed:
    """The same of a scalar field, from its alm times a `window` (l). It ends at the l that an image shows."""
    return task(_harmonic_image, read, window)


def _harmonic_image(read: Callable[[Span], np.ndarray], window: np.ndarray) -> np.ndarray:
    lmax, top = len(window) - 1, min(len(window) - 1, 2 * _NSIDE)
    (alm,) = alm_up_to((read,), lmax, top, spans(int(first_mode(lmax, top + 1)), _READ))
    pixels = synthesise(alm * window[multipoles(top, (0, len(alm)))], _NSIDE, top)
    return _sky_image(lambda span: pixels[slice(*span)], _NSIDE)


def mode_image(read: Callable[[Span], np.ndarray], lmax: int) -> Delayed:
    """An image (m, l), from 0 to lmax both ways; NaN where m > l."""
    return task(_mode_image, read, lmax)


def _mode_image(read: Callable[[Span], np.ndarray], lmax: int) -> np.ndarray:
    steps = np.linspace(0, lmax, min(lmax + 1, _SIDE)).round().astype(int)
    m, ell = np.meshgrid(steps, steps, indexing="ij")
    return _pick(read, mode_count(lmax), m <= ell, (m * (2 * lmax + 1 - m) // 2 + ell)[m <= ell])


def _pick(
    read: Callable[[Span], np.ndarray], length: int, inside: np.ndarray, indices: np.ndarray
) -> np.ndarray:
    values = gathered(read, length, indices, _READ)
    image = np.full((*values.shape[:-1], *inside.shape), np.nan, np.float32)
    image[..., inside] = values
    return image
