"""Between the pixels of whole rings and `leg` (ring, m), in the precision of `leg`.

The rings of the equatorial belt are equally long, so one call takes many of them abreast, which is
twice as fast as ducc0's own ring by ring.
"""

from collections.abc import Iterator
from itertools import pairwise

import ducc0
import numpy as np

from daskmem.kernels.modes import Span
from daskmem.kernels.rings import pixel_area, rings_of
from daskmem.kernels.spin import for_ducc

BRIGHT_ORDERS = 32  # hold most of the Galaxy, so analysis spares them all the rounding that it can
_BELT_BYTES = 2**20  # at a time, which stay in the cache


def pixels_to_leg(pixels: np.ndarray, nside: int, rings: Span, leg: np.ndarray, threads: int = 1) -> None:
    """Fill `leg` from the pixels of these rings, each weighted by its area."""
    pixels, area = pixels.astype(leg.real.dtype, copy=False), pixel_area(nside)
    phases = area * _belt_phases(nside, leg.shape[-1]).conj()
    for own, values, rows, in_belt in _parts(nside, rings, pixels, leg):
        if in_belt:
            _from_belt(values, phases[::-1] if (own[0] - nside) % 2 else phases, rows)
        else:
            ducc0.sht.map2leg(
                map=for_ducc(values, 1),
                leg=for_ducc(rows, 2),
                mmax=leg.shape[-1] - 1,
                ringfactor=np.full(rows.shape[-2], area),
                nthreads=threads,
                **_geometry(nside, own),
            )


def leg_to_pixels(leg: np.ndarray, nside: int, rings: Span, threads: int = 1) -> np.ndarray:
    """The pixels of these rings from their `leg`."""
    start, stop = rings_of(nside).pixels_of(rings)
    pixels = np.empty((*leg.shape[:-2], stop - start), leg.real.dtype)
    phases = _belt_phases(nside, leg.shape[-1]).astype(leg.dtype)
    for own, values, rows, in_belt in _parts(nside, rings, pixels, leg):
        if in_belt:
            _to_belt(rows, phases[::-1] if (own[0] - nside) % 2 else phases, values)
        else:
            ducc0.sht.leg2map(
                leg=for_ducc(rows, 2), map=for_ducc(values, 1), nthreads=threads, **_geometry(nside, own)
            )
    return pixels


def _parts(
    nside: int, rings: Span, pixels: np.ndarray, leg: np.ndarray
) -> Iterator[tuple[Span, np.ndarray, np.ndarray, bool]]:
    """Each one's rings, views of its pixels and of its `leg`, and whether it is of the belt."""
    geometry, step = rings_of(nside), 16 * max(_BELT_BYTES // (64 * nside * pixels.itemsize), 1)
    # The belt's FFTs fold m only once.
    belt = range(max(rings[0], nside - 1), min(rings[1], 3 * nside) if leg.shape[-1] <= 4 * nside else 0)
    edges = sorted({*rings, *belt[::step], *([belt.stop] if belt else [])})
    for own in pairwise(edges):
        start, stop = geometry.start[list(own)] - geometry.start[rings[0]]
        rows = leg[..., own[0] - rings[0] : own[1] - rings[0], :]
        yield own, pixels[..., start:stop], rows, own[0] in belt


def _geometry(nside: int, span: Span) -> dict[str, np.ndarray]:
    rings, part = rings_of(nside), slice(*span)
    return {
        "nphi": rings.size[part].astype(np.uint64),
        "phi0": rings.phi0[part],
        "ringstart": (rings.start[part] - rings.start[span[0]]).astype(np.uint64),
    }


def _belt_phases(nside: int, orders: int) -> np.ndarray:
    """exp(i m phi) (2, m) at the first pixel of ring `nside` and of the next. They take turns."""
    return np.exp(1j * np.outer(rings_of(nside).phi0[nside : nside + 2], np.arange(orders)))


def _from_belt(pixels: np.ndarray, phases: np.ndarray, leg: np.ndarray) -> None:
    values = pixels.reshape(*leg.shape[:-1], -1)
    spectrum, size, orders = ducc0.fft.r2c(values, axes=(-1,)), values.shape[-1], leg.shape[-1]
    plain = min(orders, size // 2 + 1)
    bright = min(BRIGHT_ORDERS, plain)
    for turn, exact in enumerate(phases):
        source, target, phase = spectrum[..., turn::2, :], leg[..., turn::2, :], exact.astype(leg.dtype)
        np.multiply(source[..., :bright], exact[:bright], out=target[..., :bright])
        np.multiply(source[..., bright:plain], phase[bright:plain], out=target[..., bright:plain])
        mirrored = source[..., size - plain : size - orders : -1].conj()
        np.multiply(mirrored, phase[plain:], out=target[..., plain:])


def _to_belt(leg: np.ndarray, phases: np.ndarray, pixels: np.ndarray) -> None:
    values = pixels.reshape(*leg.shape[:-1], -1)
    size, orders = values.shape[-1], leg.shape[-1]
    half = size // 2
    spectrum = np.zeros((*leg.shape[:-1], half + 1), leg.dtype)
    for turn, phase in enumerate(phases):
        source, target = leg[..., turn::2, :], spectrum[..., turn::2, :]
        np.multiply(source[..., : half + 1], phase[: half + 1], out=target[..., :orders])
        target[..., half : size - orders : -1] += (source[..., half:] * phase[half:]).conj()
    padded = ducc0.misc.empty_noncritical(values.shape, values.dtype)  # rows 2^n apart take thrice as long
    values[...] = ducc0.fft.c2r(spectrum, axes=(-1,), lastsize=size, forward=False, out=padded)
