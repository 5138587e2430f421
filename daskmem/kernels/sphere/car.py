"""The plate carrée (CAR) grid, and the halves of its spherical harmonic transforms.

Its rows are rings of constant colatitude theta, evenly spaced, with pixels evenly spaced in longitude phi. As
in transforms.py, the two halves of a transform meet in `leg`, the rows' Fourier coefficients F_m (row, m).

A pixel is the mean of the sky over its area, so a map may carry the window

    sinc(m d_phi / 2) sinc(k d_theta / 2),    sinc(x) = sin(x) / x

d_phi and d_theta are the grid's steps, and k is the frequency along a meridian.
"""

import math
from dataclasses import dataclass, replace

import ducc0
import numpy as np

from daskmem.kernels.sphere.modes import Span, modes_of_orders
from daskmem.kernels.sphere.rings import Rings
from daskmem.kernels.sphere.spin import for_ducc, leading
from daskmem.kernels.sphere.transforms import legendre_sums, order_geometry

ALIGNED = 1e-3  # of a step: how far a row may lie from where it should


@dataclass(frozen=True)
class CarGrid:
    """In radians. `theta` and `phi` are those of the first pixel, and the steps may be negative."""

    rows: int
    columns: int
    theta: float
    theta_step: float
    phi: float
    phi_step: float

    @property
    def circle(self) -> int:
        """The columns that would go once round the sphere."""
        return round(2 * np.pi / abs(self.phi_step))

    @property
    def top(self) -> int:
        """The highest l that it holds."""
        return min((self.circle - 1) // 2, math.ceil(np.pi / abs(self.theta_step) - ALIGNED) - 1)

    def colatitudes(self, rows: Span | None = None) -> np.ndarray:
        return np.clip(self.theta + self.theta_step * np.arange(*rows or (self.rows,)), 0, np.pi)

    def longitudes(self) -> np.ndarray:
        return self.phi + self.phi_step * np.arange(self.columns)

    def areas(self) -> np.ndarray:
        """Return the area (row) of a pixel, in steradians."""
        north, south = (np.clip(self.colatitudes() + s * abs(self.theta_step), 0, np.pi) for s in (-0.5, 0.5))
        return abs(self.phi_step) * (np.cos(north) - np.cos(south))

    def row_at(self, theta: np.ndarray) -> np.ndarray:
        """Return the row in which each colatitude lies, or -1."""
        rows = np.floor((theta - self.theta) / self.theta_step + 0.5).astype(np.int64)
        return np.where((rows >= 0) & (rows < self.rows), rows, -1)

    def column_at(self, phi: np.ndarray) -> np.ndarray:
        """Return the column in which each longitude lies, or -1."""
        columns = np.floor((phi - self.phi) / self.phi_step + 0.5).astype(np.int64) % self.circle
        return np.where(columns < self.columns, columns, -1)

    def pixels_towards(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return which unit vectors (vector, 3) fall on it, by number, and their rows and columns."""
        rows = self.row_at(np.arccos(np.clip(directions[:, 2], -1, 1)))
        inside = np.flatnonzero(rows >= 0)
        columns = self.column_at(np.arctan2(directions[:, 1][inside], directions[:, 0][inside]))
        inside = inside[columns >= 0]
        return inside, rows[inside], columns[columns >= 0]

    def widened(self, margin: float) -> tuple["CarGrid", int]:
        """Return it with whole rings, and with rows for a `margin` on either side that end at the poles.

        The second result is the number of rows that were put in front.
        """
        step, ends = abs(self.theta_step), self.colatitudes()[[0, -1]]
        room = np.array([ends[0], np.pi - ends[1]] if self.theta_step > 0 else [np.pi - ends[0], ends[1]])
        before, after = (
            np.minimum(math.ceil(margin / step), np.floor(room / step + ALIGNED)).astype(int).tolist()
        )
        theta = self.theta - before * self.theta_step
        return replace(self, rows=before + self.rows + after, columns=self.circle, theta=theta), before

    @property
    def meets_a_pole(self) -> bool:
        """Whether it reaches one with the rows of a Clenshaw-Curtis grid, or of Fejer's first rule."""
        step, ends = abs(self.theta_step), self.colatitudes()[[0, -1]]
        is_aligned = all(abs(x - round(x)) < 2 * ALIGNED for x in (np.pi / step, 2 * ends[0] / step))
        return is_aligned and min(ends.min(), np.pi - ends.max()) < step * (1 - ALIGNED)

    def round_window(self, lmax: int) -> np.ndarray:
        """Return the rms (l) of the pixels' window over all directions, at the grid's mean latitude."""
        sine = np.average(np.sin(self.colatitudes()), weights=self.areas())
        angles, ell = (np.arange(16) + 0.5) * np.pi / 32, np.minimum(np.arange(lmax + 1), self.top)[:, None]
        window = _sinc(ell * np.cos(angles) * self.theta_step) * _sinc(
            ell * np.sin(angles) * self.phi_step * sine
        )
        return np.sqrt(np.mean(window**2, axis=1))


def nearest_pixels(rings: Rings, theta: np.ndarray, phi: np.ndarray) -> tuple[Span, np.ndarray]:
    """Return a span of HEALPix pixels, and the places (theta, phi) in it of the nearest ones."""
    own = np.searchsorted((rings.theta[1:] + rings.theta[:-1]) / 2, theta)
    span, size = rings.pixels_of((int(own.min()), int(own.max()) + 1)), rings.size[own, None].astype(np.int32)
    places = np.rint((phi - rings.phi0[own, None]) * (size / (2 * np.pi))).astype(np.int32) % size
    return span, places + (rings.start[own, None] - span[0]).astype(np.int32)


def _sinc(twice: np.ndarray) -> np.ndarray:
    return np.sinc(twice / (2 * np.pi))


def _ring_geometry(grid: CarGrid, count: int) -> dict[str, np.ndarray]:
    """Of whole rings whose pixels have been put in the order of rising longitude."""
    first = grid.phi + min(grid.phi_step, 0) * (grid.circle - 1)
    return {
        "nphi": np.full(count, grid.circle, np.uint64),
        "phi0": np.full(count, first),
        "ringstart": np.arange(count, dtype=np.uint64) * np.uint64(grid.circle),
    }


def rows_to_leg(grid: CarGrid, values: np.ndarray, top: int) -> np.ndarray:
    """Return F_m (..., row, m), the integral of x exp(-i m phi) over whole rings (..., row, column)."""
    rising = np.ascontiguousarray(values[..., :: 1 if grid.phi_step > 0 else -1], float)
    geometry = _ring_geometry(grid, values.shape[-2])
    leg = ducc0.sht.map2leg(map=for_ducc(rising.reshape(*values.shape[:-2], -1), 1), mmax=top, **geometry)
    return leg.reshape(*values.shape[:-1], top + 1) * abs(grid.phi_step)


def leg_to_rows(grid: CarGrid, leg: np.ndarray) -> np.ndarray:
    """Return the grid's columns (..., row, column) of these rows of `leg`."""
    rising = ducc0.sht.leg2map(leg=for_ducc(leg, 2), **_ring_geometry(grid, leg.shape[-2]))
    whole = rising.reshape(*leg.shape[:-1], -1)[..., :: 1 if grid.phi_step > 0 else -1]
    return whole.take(np.arange(grid.columns), axis=-1, mode="wrap")


def leg_to_alm(
    grid: CarGrid, leg: np.ndarray, top: int, orders: Span, spin: int, is_windowed: bool
) -> np.ndarray:
    """Return the alm of `orders`, laid out up to `top`, without any window that the pixels have.

    A grid that meets a pole is resampled to twice as many rings, on which Clenshaw-Curtis quadrature is
    exact. Any other map must fade to zero at its first and last row, so that the plain sum is.
    """
    m, step = np.arange(*orders), abs(grid.theta_step)
    if grid.meets_a_pole:
        leg = _finer_rings(grid, leg, (-1.0) ** (m + spin), is_windowed)
        theta = np.linspace(0, np.pi, leg.shape[-2])
        weights = ducc0.sht.get_gridweights("CC", len(theta)) / (2 * np.pi)
    else:
        theta = grid.colatitudes()
        weights = step * np.sin(theta)
        if is_windowed:
            window = _sinc(2 * np.pi * np.fft.fftfreq(size := ducc0.fft.good_size(grid.rows)))
            spectrum = np.fft.fft(leg, size, axis=-2) / window[:, None].astype(leg.real.dtype)
            leg = np.fft.ifft(spectrum, axis=-2)[..., : grid.rows, :]
    scale = weights[:, None] / (_sinc(m * grid.phi_step) if is_windowed else 1)
    start, stop = modes_of_orders(top, orders)
    alm = np.zeros((*leading(spin), stop - start), leg.dtype)
    weighted = for_ducc(leg * scale.astype(leg.real.dtype), 2)
    ducc0.sht.leg2alm(
        leg=weighted, alm=for_ducc(alm, 1), spin=spin, **order_geometry(theta, top, top, orders)
    )
    return alm


def _finer_rings(grid: CarGrid, leg: np.ndarray, parity: np.ndarray, is_windowed: bool) -> np.ndarray:
    """F_m is periodic along a meridian. Beyond a pole it is its mirror image times the `parity` (m)."""
    step = abs(grid.theta_step)
    count, halves = round(np.pi / step), np.rint(2 * grid.colatitudes() / step).astype(int)
    meridian = np.zeros((*leg.shape[:-2], 4 * count, leg.shape[-1]), leg.dtype)  # with zeros between the rows
    meridian[..., -halves, :] = leg * parity.astype(leg.real.dtype)
    meridian[..., halves, :] = leg
    frequency = np.abs(np.fft.fftfreq(4 * count, 1 / (4 * count)))
    low_pass = np.where(frequency < count, 2 / _sinc(np.minimum(frequency, count) * step * is_windowed), 0)
    spectrum = np.fft.fft(meridian, axis=-2)
    spectrum *= low_pass[:, None].astype(leg.real.dtype)
    return np.fft.ifft(spectrum, axis=-2)[..., : 2 * count + 1, :]


def alm_to_leg(
    grid: CarGrid, alm: np.ndarray, lmax: int, top: int, orders: Span, spin: int, is_windowed: bool
) -> np.ndarray:
    """Return F_m (..., row, these m). The pixels' mean in theta is taken by Gauss's rule of three points."""
    m, leg = np.arange(*orders), np.zeros((*leading(spin), grid.rows, orders[1] - orders[0]), alm.dtype)
    for offset, weight in zip(*np.polynomial.legendre.leggauss(3 if is_windowed else 1), strict=True):
        theta = grid.colatitudes() + offset * grid.theta_step / 2
        inside = np.pi - np.abs(np.pi - np.abs(theta))
        part = legendre_sums(alm, inside, lmax, top, orders, 1, spin)
        part[..., (theta < 0) | (theta > np.pi), :] *= (-1.0) ** (m + spin)
        leg += float(weight / 2) * part
    return leg * _sinc(m * grid.phi_step * is_windowed).astype(leg.real.dtype)
