"""Observing a simulated sky, and the priors that are true of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from daskmem.io.tables.theory import cmb_spectrum
from daskmem.kernels.per_mode.prior_fit import Block, bins
from daskmem.kernels.spectra.power import cross_power
from daskmem.kernels.sphere.modes import mode_count
from daskmem.kernels.sphere.rings import pixel_area
from daskmem.kernels.sphere.spin import leading
from daskmem.run.channel_keys import Channel
from daskmem.run.resolve.priors import fitted_blocks
from daskmem.run.resolve.spins import spins_of
from daskmem.simulator.hits import OPENING_DEGREES, ground_hits, hit_map, patch_hits
from daskmem.simulator.polarised import PolarisedSky
from daskmem.simulator.sky import Sky
from daskmem.sky.bands import Band
from daskmem.sky.beams import map_window
from daskmem.sky.fields import Field
from daskmem.sky.instruments import Detector
from daskmem.sky.noise import knee_shape
from daskmem.sky.units import parse_depth, parse_unit

NOISE_PATTERNS = ("scan", "scan-per-channel", "uniform", "patch")


@dataclass(frozen=True)
class Survey:
    sky: Sky
    detectors: tuple[Detector, ...]
    noise: str
    gain_rms: float = 0.0
    knee: tuple[float, float] | None = None  # its l and slope, in place of the detectors' own. l = 0 is none
    splits: bool = False
    stokes: str = "I"
    galaxy: str = "plain"
    ground: int = 0  # so many of the last detectors see only a patch. Then `knee` is for those alone
    filter_ell: float = 0.0  # below this they have no signal

    def is_on_the_ground(self, index: int) -> bool:
        return index >= len(self.detectors) - self.ground

    def transfer(self, index: int) -> np.ndarray | None:
        """(l), if the detector is filtered. It reaches 1 at one and a half times `filter_ell`."""
        if not (self.filter_ell and self.is_on_the_ground(index)):
            return None
        return np.sin(np.pi * np.clip(np.arange(self.sky.lmax + 1) / self.filter_ell - 1, 0, 0.5)) ** 2

    def gain(self, index: int) -> float:
        """What the sky is multiplied by in a detector. Its noise is not."""
        return float(1 + self.gain_rms * self.sky.random("gains", index).normal())

    @cached_property
    def polarised(self) -> PolarisedSky:
        return PolarisedSky(self.sky, self.galaxy)

    def window(self, fwhm_arcmin: float, spin: int = 0) -> np.ndarray:
        return map_window(fwhm_arcmin, self.sky.nside, self.sky.lmax, spin)

    def stokes_of(self, index: int) -> str:
        """What a detector measures of the survey's."""
        return self.stokes if self.detectors[index].depth_p else self.stokes.removesuffix("QU")

    def knee_of(self, index: int, spin: int = 0) -> tuple[float, float] | None:
        detector, given = (
            self.detectors[index],
            self.knee if self.is_on_the_ground(index) or not self.ground else None,
        )
        knee = given or (detector.knee_p if spin else None) or detector.knee
        return knee if knee and knee[0] else None

    def channel(self, index: int) -> Channel:
        """One detector's map or splits, and the variance of its white noise, as float32 arrays."""
        detector, keys = self.detectors[index], dict[str, Any]()
        by_spin = [self._observed(index, spin) for spin in spins_of(self.stokes_of(index))]
        variance, *skies = (
            np.squeeze(np.vstack(rows)).astype(np.float32) for rows in zip(*by_spin, strict=True)
        )
        keys |= zip(("knee_ell", "knee_slope"), self.knee_of(index) or (), strict=False)
        if "Q" in self.stokes_of(index) and (knee := self.knee_of(index, 2)) != self.knee_of(index):
            keys["polarisation"] = dict(zip(("knee_ell", "knee_slope"), knee or (), strict=True))
        keys |= {"splits": skies} if self.splits else {"map": skies[0]}
        return Channel(
            name=detector.name,
            **keys,
            variance=variance,
            transfer=self.transfer(index),
            unit=detector.unit,
            frequency_ghz=detector.ghz,
            fwhm_arcmin=detector.fwhm_arcmin,
        )

    def _observed(self, index: int, spin: int) -> list[np.ndarray]:
        """The variance, then the map or its splits. NaN where there are no hits."""
        detector, sky = self.detectors[index], self.sky
        band, unit = Band.single(detector.ghz), parse_unit(detector.unit)
        depth, depth_unit = parse_depth((spin and detector.depth_p) or detector.depth)
        variance = (
            self._pattern(index) * (depth * band.conversion(depth_unit, unit)) ** 2 * 3 * sky.nside**2 / np.pi
        )
        emission = (self.polarised if spin else sky).emission(band, unit)
        window, transfer = self.gain(index) * self.window(detector.fwhm_arcmin, spin), self.transfer(index)
        pixels = sky.synthesise(emission, window if transfer is None else window * transfer)
        pixels += np.sqrt(variance) * self.unit_noise("noise", index, spin)
        skies = [pixels]
        if self.splits:
            difference = np.sqrt(variance) * self.unit_noise("difference", index, spin)
            skies = [pixels + difference, pixels - difference]
        return [np.broadcast_to(variance, pixels.shape), *skies]

    def unit_noise(self, stream: str, index: int, spin: int = 0) -> np.ndarray:
        """(pixel), or Q and U, whose white part has a variance of 1. The knee's part ends at lmax."""
        sky, stream = self.sky, f"{stream}_p" if spin else stream
        noise = sky.random(stream, index).normal(size=(*leading(spin), 12 * sky.nside**2))
        if knee := self.knee_of(index, spin):
            power, stream = pixel_area(sky.nside) * (knee_shape(sky.lmax, *knee) - 1), f"{stream} knee"
            alm = (
                sky.polarised_gaussian(stream, power, power, index)
                if spin
                else sky.gaussian(stream, power, index)
            )
            noise += sky.synthesise(alm, np.ones(sky.lmax + 1))
        return noise

    def _pattern(self, index: int) -> np.ndarray:
        """Variance (pixel) over its mean. Detectors across a focal plane sweep slightly different circles."""
        if self.is_on_the_ground(index):
            return _variance_of(ground_hits(self.sky.nside))
        if self.noise == "scan-per-channel" and "hits" not in self.sky.templates:
            return _variance_of(hit_map(self.sky.nside, OPENING_DEGREES - 1 + 0.4 * index))
        return self._shared_pattern

    @cached_property
    def _shared_pattern(self) -> np.ndarray:
        if "hits" in self.sky.templates:
            return _variance_of(self.sky.templates["hits"])
        made = {"scan": hit_map, "patch": patch_hits}.get(self.noise)
        return _variance_of(made(self.sky.nside) if made else np.ones(12 * self.sky.nside**2))


def _variance_of(hits: np.ndarray) -> np.ndarray:
    """A patch's rim would rule the plain mean, so there it is the mean under the hits squared."""
    if hits.all():
        return 1 / hits / np.mean(1 / hits)
    return hits @ hits / hits.sum() / np.where(hits > 0, hits, np.nan)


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
        prior[:, index, index] = cmb_spectrum(sky.lmax, "TT", sky.r)
    return prior
