"""Observing a simulated sky, and the priors that are true of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from daskmem.kernels.modes import mode_count
from daskmem.kernels.power import cross_power
from daskmem.kernels.prior_fit import Block, bins
from daskmem.kernels.rings import pixel_area
from daskmem.run.model import Channel
from daskmem.run.resolve.priors import fitted_blocks
from daskmem.simulator.hits import OPENING_DEGREES, hit_map
from daskmem.simulator.sky import Sky, cmb_spectrum
from daskmem.sky.bands import Band
from daskmem.sky.beams import gaussian_beam, pixel_window
from daskmem.sky.fields import Field
from daskmem.sky.instruments import Detector
from daskmem.sky.noise import knee_shape
from daskmem.sky.units import parse_depth, parse_unit

NOISE_PATTERNS = ("scan", "scan-per-channel", "uniform")


@dataclass(frozen=True)
class Survey:
    sky: Sky
    detectors: tuple[Detector, ...]
    noise: str
    gain_rms: float = 0.0
    knee: tuple[float, float] | None = None  # its l and slope
    splits: bool = False

    def gain(self, index: int) -> float:
        """What the sky is multiplied by in a detector. Its noise is not."""
        return float(1 + self.gain_rms * self.sky.random("gains", index).normal())

    def window(self, fwhm_arcmin: float) -> np.ndarray:
        return gaussian_beam(fwhm_arcmin, self.sky.lmax) * pixel_window(self.sky.nside, self.sky.lmax)

    def channel(self, index: int) -> Channel:
        """One detector's map or splits, and the variance of its white noise, as float32 arrays."""
        detector, sky = self.detectors[index], self.sky
        band, unit = Band.single(detector.ghz), parse_unit(detector.unit)
        depth, depth_unit = parse_depth(detector.depth)
        variance = (
            self._pattern(index) * (depth * band.conversion(depth_unit, unit)) ** 2 * 3 * sky.nside**2 / np.pi
        )
        pixels = sky.synthesise(
            sky.emission(band, unit), self.gain(index) * self.window(detector.fwhm_arcmin)
        )
        pixels += np.sqrt(variance) * self.unit_noise("noise", index)
        keys: dict[str, Any] = dict(zip(("knee_ell", "knee_slope"), self.knee or (), strict=False))
        if self.splits:
            difference = np.sqrt(variance) * self.unit_noise("difference", index)
            keys["splits"] = [(pixels + sign * difference).astype(np.float32) for sign in (1, -1)]
        else:
            keys["map"] = pixels.astype(np.float32)
        return Channel(
            name=detector.name,
            **keys,
            variance=variance.astype(np.float32),
            unit=detector.unit,
            frequency_ghz=detector.ghz,
            fwhm_arcmin=detector.fwhm_arcmin,
        )

    def unit_noise(self, stream: str, index: int) -> np.ndarray:
        """(pixel), whose white part has a variance of 1. The knee's part ends at lmax."""
        sky = self.sky
        noise = sky.random(stream, index).normal(size=12 * sky.nside**2)
        if self.knee:
            power = pixel_area(sky.nside) * (knee_shape(sky.lmax, *self.knee) - 1)
            noise += sky.synthesise(sky.gaussian(f"{stream} knee", power, index), np.ones(sky.lmax + 1))
        return noise

    def _pattern(self, index: int) -> np.ndarray:
        """Variance (pixel) over its mean. Detectors across a focal plane sweep slightly different circles."""
        if self.noise == "scan-per-channel":
            return _variance_of(hit_map(self.sky.nside, OPENING_DEGREES - 1 + 0.4 * index))
        return self._shared_pattern

    @cached_property
    def _shared_pattern(self) -> np.ndarray:
        return _variance_of(
            hit_map(self.sky.nside) if self.noise == "scan" else np.ones(12 * self.sky.nside**2)
        )


def _variance_of(hits: np.ndarray) -> np.ndarray:
    return 1 / hits / np.mean(1 / hits)


def latitude_cut(nside: int, degrees: float) -> np.ndarray:
    """True (pixel) further than `degrees` from the plane."""
    import healpy

    return np.abs(healpy.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1]) > degrees


def true_prior(sky: Sky, fields: list[Field], alm: np.ndarray) -> np.ndarray:
    """The covariance (l, field, field) of the true `alm`, averaged in bins; the theory's for a random CMB."""
    spectra = cross_power(alm, sky.lmax, (0, mode_count(sky.lmax)))
    prior, ell = np.zeros_like(spectra), np.arange(sky.lmax + 1)
    kinetic = Block(tuple(i for i, field in enumerate(fields) if field.kind == "ksz"), slope=-1.5, wander=0)
    for block in (*fitted_blocks(fields, list(range(len(fields)))), kinetic):
        rows, columns = np.ix_(block.fields, block.fields)
        for start, stop in bins(sky.lmax):
            shape = (ell[start:stop, None, None] + 0.5) ** block.slope
            level = np.average(
                spectra[start:stop, rows, columns] / shape, axis=0, weights=2 * ell[start:stop] + 1
            )
            prior[start:stop, rows, columns] = shape * level
    if "cmb" not in sky.templates:
        index = [field.kind for field in fields].index("cmb")
        prior[:, index, index] = cmb_spectrum(sky.lmax)
    return prior
