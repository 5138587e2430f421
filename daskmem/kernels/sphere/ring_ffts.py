"""FFTs between the pixels of whole rings and `leg`, the Legendre coefficients of the rings F_m (ring, m).

    analysis:   F_m = Omega sum_(pixels of the ring) x exp(-i m phi)
    synthesis:  x = F_0 + 2 Re sum_(m > 0) F_m exp(i m phi)

x is a pixel's value, phi its longitude and Omega its area. The FFTs have the precision of `leg`, whose last m
is the highest l of the transform.

`rings` is a span, or rising ring numbers that skip the equatorial belt. Their pixels follow each other, and
`leg` has a row for every ring from the first to the last.

The rings of the belt are equally long, so one call transforms many of them, which is twice as fast as ducc0's
own ring by ring. In the polar caps each length needs an FFT plan of its own, which costs as much to make as
to use. So a ring goes next to its mirror image, if that is given, and with only the m that reach it.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import ducc0
import numpy as np

from daskmem.kernels.sphere.modes import Span, spans
from daskmem.kernels.sphere.rings import highest_order, numbers_of, pixel_area, rings_of
from daskmem.kernels.sphere.spin import for_ducc

BRIGHT_ORDERS = 32  # the m below this hold most of the Galaxy, so analysis rounds them as little as it can
_BELT_BYTES = 2**20  # at a time, which stay in the cache
_CAP_RINGS = 128  # at a time


def pixels_to_leg(
    pixels: np.ndarray, nside: int, rings: Span | np.ndarray, leg: np.ndarray, threads: int = 1
) -> None:
    """Fill the rows of these rings from their pixels, each weighted by its area."""
    pixels, area = pixels.astype(leg.real.dtype, copy=False), pixel_area(nside)
    given = _Given.of(nside, rings, leg.shape[-1])
    for part, own, phases in given.belt(pixels.itemsize):
        _from_belt(pixels[..., own], area * phases.conj(), leg[..., part, :])
    for rows, orders, geometry in given.caps():
        leg[..., rows, :orders] = ducc0.sht.map2leg(
            map=for_ducc(pixels, 1),
            mmax=orders - 1,
            ringfactor=np.full(len(rows), area),
            nthreads=threads,
            **geometry,
        )
        leg[..., rows, orders:] = 0


def leg_to_pixels(leg: np.ndarray, nside: int, rings: Span | np.ndarray, threads: int = 1) -> np.ndarray:
    """The pixels of these rings from their `leg`."""
    given = _Given.of(nside, rings, leg.shape[-1])
    pixels = np.empty((*leg.shape[:-2], given.start[-1]), leg.real.dtype)
    for part, own, phases in given.belt(pixels.itemsize):
        _to_belt(leg[..., part, :], phases.astype(leg.dtype), pixels[..., own])
    for rows, orders, geometry in given.caps():
        values = for_ducc(leg[..., rows, :orders], 2)
        ducc0.sht.leg2map(leg=values, map=for_ducc(pixels, 1), nthreads=threads, **geometry)
    return pixels


class _Given(NamedTuple):
    """The rings of one call. `start` is where each one's pixels begin, and then where all end."""

    nside: int
    orders: int
    numbers: np.ndarray
    start: np.ndarray
    in_belt: np.ndarray

    @classmethod
    def of(cls, nside: int, rings: Span | np.ndarray, orders: int) -> "_Given":
        size = rings_of(nside).size[numbers := numbers_of(rings)]
        in_belt = (size == 4 * nside) & (orders <= 4 * nside)  # its FFTs fold m only once
        return cls(nside, orders, numbers, np.concatenate([[0], np.cumsum(size)]), in_belt)

    def belt(self, itemsize: int) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Yield the belt in pieces: the rows, the pixels, and the phases (2, m) of the first two rings."""
        members, step = np.flatnonzero(self.in_belt), 16 * max(_BELT_BYTES // (64 * self.nside * itemsize), 1)
        for first, stop in (members[0] + np.array(span) for span in spans(len(members), step)):
            phases, turn = _belt_phases(self.nside, self.orders), (self.numbers[first] - self.nside) % 2
            yield slice(first, stop), slice(*self.start[[first, stop]]), phases[::-1] if turn else phases

    def caps(self) -> Iterator[tuple[np.ndarray, int, dict[str, np.ndarray]]]:
        """Yield the caps in pieces: the rows, how many m reach them, and their geometry for ducc0."""
        rings, members = rings_of(self.nside), np.flatnonzero(~self.in_belt)
        members = members[np.argsort(rings.size[self.numbers[members]], kind="stable")]
        for span in spans(len(members), _CAP_RINGS):
            own = self.numbers[part := members[slice(*span)]]
            geometry = {
                "nphi": rings.size[own].astype(np.uint64),
                "phi0": rings.phi0[own],
                "ringstart": self.start[part].astype(np.uint64),
            }
            reach = highest_order(self.orders - 1, np.sin(rings.theta[own]).max())
            yield own - self.numbers[0], min(int(reach) + 1, self.orders), geometry


@lru_cache(maxsize=8)
def _belt_phases(nside: int, orders: int) -> np.ndarray:
    """Return exp(i m phi) (2, m) at the first pixel of ring `nside` and of the next. The rest alternate."""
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
