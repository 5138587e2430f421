"""Spherical harmonic transforms in two halves, so that neither half needs a whole map.

The halves meet in `leg`, the Legendre coefficients of the rings, F_m(theta), which are complex (ring, m).
FFTs join them to the pixels ring by ring (ring_ffts.py). Legendre sums join them to the alm, one m at a time:

    analysis:   a_lm = sum_rings Y_lm(theta, 0) F_m(theta)
    synthesis:  F_m(theta) = sum_l Y_lm(theta, 0) a_lm

A whole analysis is thus the plain sum over pixels, with no ring weights and no iterations. Stolyarov
et al. (2005) assume such a sum in eq. A1.

`lmax` always fixes the layout of the alm, and `top` <= lmax is the highest multipole that takes part.
`orders` is a span of m. The type of `leg` sets the precision of the FFTs. With a spin, all arrays have the
first axis that spin.py describes.
"""

from typing import Any

import ducc0
import numpy as np

from daskmem.kernels.jit import kernel
from daskmem.kernels.sphere.latitudes import fewer_latitudes
from daskmem.kernels.sphere.modes import Span, first_mode, modes_of_orders, runs_of
from daskmem.kernels.sphere.ring_ffts import BRIGHT_ORDERS, leg_to_pixels, pixels_to_leg
from daskmem.kernels.sphere.rings import rings_of
from daskmem.kernels.sphere.spin import for_ducc, leading


def order_geometry(theta: np.ndarray, lmax: int, top: int, orders: Span) -> dict[str, Any]:
    # ducc0 wants the index at which l = 0 would lie, which is negative for a block's first m. Unsigned
    # arithmetic wraps it round.
    m = np.arange(*orders, dtype=np.int64)
    l_zero = first_mode(lmax, m) - m - first_mode(lmax, orders[0])
    return {"lmax": top, "theta": theta, "mval": m.view(np.uint64), "mstart": l_zero.view(np.uint64)}


def leg_to_alm(
    leg: np.ndarray, nside: int, lmax: int, top: int, orders: Span, threads: int = 1, spin: int = 0
) -> np.ndarray:
    """Return the alm of `orders` from the Legendre coefficients `leg` (every ring, these m).

    They are zero above `top`. They are in double precision, because single precision would round a bright
    map's lowest modes by much of their noise.
    """
    start, stop = modes_of_orders(lmax, orders)
    alm = np.zeros((*leading(spin), stop - start), complex)
    fewer = fewer_latitudes(nside, top) if leg.dtype == np.complex64 else None
    first, last = orders
    middle = min(max(BRIGHT_ORDERS, first), last) if fewer else last

    def add_up(values: np.ndarray, theta: np.ndarray, own: Span, out: np.ndarray) -> np.ndarray:
        geometry = order_geometry(theta, lmax, top, own)
        ducc0.sht.leg2alm(
            leg=for_ducc(values, 2), alm=for_ducc(out, 1), spin=spin, nthreads=threads, **geometry
        )
        return out

    if first < middle:
        bright = leg[..., : middle - first]
        bright = bright if bright.dtype == alm.dtype else np.ascontiguousarray(bright.mT, complex).mT
        add_up(bright, rings_of(nside).theta, (first, middle), alm)
    if fewer and middle < last:
        rest, values = alm[..., first_mode(lmax, middle) - start :], leg[..., middle - first :]
        values = fewer.from_rings(values, middle)
        rest[...] = add_up(values, fewer.theta, (middle, last), np.zeros(rest.shape, values.dtype))
    return alm


def windowed(pieces: list[np.ndarray], lmax: int, orders: Span, window: np.ndarray, dtype: Any) -> np.ndarray:
    """The modes of `orders`, from consecutive `pieces`, times `window` (l). Past its end they are not set."""
    first, stop = modes_of_orders(lmax, orders)
    out, start = np.empty((*pieces[0].shape[:-1], stop - first), dtype), 0
    for piece in pieces:
        runs = runs_of(lmax, (first + start, first + start + piece.shape[-1]))
        for source, target in zip(np.atleast_2d(piece), np.atleast_2d(out), strict=True):
            _scale(source, *runs, window, target[start:])
        start += piece.shape[-1]
    return out


@kernel
def _scale(
    alm: np.ndarray, runs: np.ndarray, first_ell: np.ndarray, window: np.ndarray, out: np.ndarray
) -> None:
    for run in range(len(first_ell)):
        source, by_l, target = alm[runs[run] : runs[run + 1]], window[first_ell[run] :], out[runs[run] :]
        for i in range(min(len(source), len(by_l))):
            target[i] = complex(by_l[i] * source[i].real, by_l[i] * source[i].imag)


def alm_to_leg(
    alm: np.ndarray, nside: int, lmax: int, top: int, orders: Span, threads: int = 1, spin: int = 0
) -> np.ndarray:
    """Return the Legendre coefficients (every ring, these m) of the alm of `orders`, in the alm's type."""
    return legendre_sums(alm, rings_of(nside).theta, lmax, top, orders, threads, spin)


def fill_leg(
    alm: np.ndarray, nside: int, lmax: int, top: int, orders: Span, threads: int, spin: int, leg: np.ndarray
) -> None:
    """Write the result of `alm_to_leg` to `leg`. Single precision uses fewer latitudes, where that pays."""
    if alm.dtype == np.complex64 and (fewer := fewer_latitudes(nside, top)):
        sums = legendre_sums(alm, fewer.theta, lmax, top, orders, threads, spin)
        fewer.to_rings(np.ascontiguousarray(sums), orders[0], leg)
    else:
        leg[...] = alm_to_leg(alm, nside, lmax, top, orders, threads, spin)


def legendre_sums(
    alm: np.ndarray, theta: np.ndarray, lmax: int, top: int, orders: Span, threads: int, spin: int
) -> np.ndarray:
    """In memory each m lies in one piece, which ducc0 fills faster by more than it takes to transpose."""
    geometry = order_geometry(theta, lmax, top, orders)
    leg = np.empty((*leading(spin), orders[1] - orders[0], len(theta)), alm.dtype).mT
    ducc0.sht.alm2leg(alm=for_ducc(alm, 1), leg=for_ducc(leg, 2), spin=spin, nthreads=threads, **geometry)
    return leg


def analyse(pixels: np.ndarray, nside: int, lmax: int, threads: int = 1) -> np.ndarray:
    """Return the alm of a whole map x, `pixels` (pixel), or E and B of Q and U (2, pixel).

        a_lm = Omega sum_pixels Y_lm* x

    This is healpy's `map2alm` with iter=0. Omega is the pixel area.
    """
    leg = np.empty((*pixels.shape[:-1], 4 * nside - 1, lmax + 1), complex)
    pixels_to_leg(pixels, nside, (0, 4 * nside - 1), leg, threads)
    return leg_to_alm(leg, nside, lmax, lmax, (0, lmax + 1), threads, 2 * (pixels.ndim - 1))


def synthesise(alm: np.ndarray, nside: int, lmax: int, threads: int = 1) -> np.ndarray:
    """Return the whole map of a whole set of `alm` (mode), or Q and U of E and B (2, mode).

    x = sum_l sum_(m = -l..l) a_lm Y_lm
    """
    leg = alm_to_leg(np.asarray(alm, complex), nside, lmax, lmax, (0, lmax + 1), threads, 2 * (alm.ndim - 1))
    return leg_to_pixels(leg, nside, (0, 4 * nside - 1), threads)
