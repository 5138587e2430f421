"""The paper's six components, as a seeded random sky."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from dask.system import CPU_COUNT

from daskmem.io.tables.theory import cmb_spectrum
from daskmem.kernels.sphere import transforms
from daskmem.kernels.sphere.modes import mode_count, multipoles
from daskmem.kernels.sphere.rings import directions
from daskmem.run.component_keys import Component
from daskmem.run.resolve.components import fields_of, law_of
from daskmem.sky.bands import Band
from daskmem.sky.constants import ELECTRON_KEV, LIGHT_SPEED, T_CMB
from daskmem.sky.fields import Field
from daskmem.sky.laws import Law
from daskmem.sky.units import Unit

COMPONENTS = {
    "cmb": Component(kind="cmb"),
    "ksz": Component(kind="ksz"),
    "tsz": Component(kind="tsz"),
    "synchrotron": Component(kind="synchrotron", beta=-3.1),
    "freefree": Component(kind="freefree", beta=-2.14),
    "dust": Component(kind="dust_fds", name="dust", temperature_k=16.2),
}
VARYING = {"dust": "temperature", "synchrotron": "beta"}

# uK_RJ towards the poles; how many times that the thin disc adds; its height in degrees; lognormal scatter.
_GALAXY = {
    "synchrotron": (20.0, 120.0, 3.0, 0.45),
    "freefree": (3.0, 1200.0, 1.2, 0.8),
    "dust": (10.0, 400.0, 2.0, 0.7),
}
_CLUSTERS = 50_000
_STREAMS = (
    "cmb",
    "clusters",
    "gas",
    "synchrotron",
    "freefree",
    "dust",
    "dust_temperature",
    "synchrotron_beta",
    "noise",
    *("dust_beta", "spinning_dust", "spinning_dust_peak", "co", "radio", "cib", "gains"),
    *("difference", "noise knee", "difference knee"),
    *("cmb_p", "synchrotron_p", "dust_p", "noise_p", "difference_p", "noise_p knee", "difference_p knee"),
    "galaxy",
)


@dataclass(frozen=True)
class Sky:
    """Each ingredient has a random stream of its own, so changing one setting leaves the others alone.

    `templates` (pixel) replace the components, or the parameter maps, of the same name.
    """

    ingredients: ClassVar[tuple[str, ...]] = (*COMPONENTS, *(f"{c}_{p}" for c, p in VARYING.items()))

    nside: int
    lmax: int
    seed: int
    parameter_rms: Mapping[str, float]  # by component
    templates: Mapping[str, np.ndarray]
    r: float = 0.0  # the ratio of tensors to scalars

    def random(self, stream: str, index: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.seed, _STREAMS.index(stream), index])

    @cached_property
    def ell(self) -> np.ndarray:
        return multipoles(self.lmax, (0, mode_count(self.lmax)))

    def analyse(self, pixels: np.ndarray) -> np.ndarray:
        return transforms.analyse(pixels, self.nside, self.lmax, CPU_COUNT)

    def synthesise(self, alm: np.ndarray, window: np.ndarray) -> np.ndarray:
        return transforms.synthesise(alm * window[self.ell], self.nside, self.lmax, CPU_COUNT)

    def emission(self, band: Band, unit: Unit) -> np.ndarray:
        """The alm at one frequency, before any beam. Varying spectra are exact in each pixel."""
        alm, pixels = np.zeros(len(self.ell), complex), np.zeros(12 * self.nside**2)
        for name in COMPONENTS:
            law = self.law(name)
            if name in self.parameters:
                pixels += self.galaxy[name] * band.reading(law.intensity(band.ghz), unit)
            else:
                alm += self.amplitudes[name] * band.reading(law.intensity(band.ghz), unit)
        return alm + self.analyse(pixels) if self.parameters else alm

    def law(self, name: str) -> Law:
        """A component's, with its parameter by pixel if that varies."""
        law = law_of(COMPONENTS[name])
        return (
            law.with_parameter(VARYING[name], self.parameters[name][:, None])
            if name in self.parameters
            else law
        )

    def truth(self, field: Field) -> np.ndarray:
        """The alm of an amplitude or of a moment."""
        if not field.order:
            return self.amplitudes[field.component]
        if field.component not in self.parameters:
            return np.zeros(len(self.ell), complex)
        offset = self.parameters[field.component] - getattr(field.law, field.parameter)
        return self.analyse(self.galaxy[field.component] * offset**field.order)

    @cached_property
    def amplitudes(self) -> dict[str, np.ndarray]:
        made = {"cmb": self.gaussian("cmb", cmb_spectrum(self.lmax, "TT", self.r)), **self._clusters()}
        given = {**self.galaxy, **{name: self.templates[name] for name in made if name in self.templates}}
        return {**made, **{name: self.analyse(pixels) for name, pixels in given.items()}}

    @cached_property
    def galaxy(self) -> dict[str, np.ndarray]:
        """A slab seen from inside, plus a thin disc that is brightest inwards, times lognormal clouds."""
        x, y, z = directions(self.nside, (0, 12 * self.nside**2)).T
        height = np.hypot(np.degrees(np.arcsin(z)), 0.5)
        along = 0.25 + np.exp(-((np.degrees(np.arctan2(y, x)) / 50) ** 2))
        slab, gas = 1 / (np.sin(np.radians(height)) + 0.03), self.clouds("gas")
        maps = {}
        for name, (polar, disc, thickness, scatter) in _GALAXY.items():
            clouds = np.exp(scatter * (0.7 * gas + 0.7 * self.clouds(name)) - scatter**2 / 2)
            maps[name] = self.templates.get(
                name, polar * (slab + disc * along * np.exp(-height / thickness)) * clouds
            )
        return maps

    @cached_property
    def parameters(self) -> dict[str, np.ndarray]:
        """Maps of the dust temperature and the synchrotron index, by component, where they vary."""
        maps = {}
        for name, parameter in VARYING.items():
            if (key := f"{name}_{parameter}") in self.templates:
                maps[name] = self.templates[key]
            elif rms := self.parameter_rms.get(name):
                clouds = self.clouds(key)
                maps[name] = (
                    getattr(law_of(COMPONENTS[name]), parameter)
                    + rms * (clouds - clouds.mean()) / clouds.std()
                )
        return maps

    def gaussian(self, stream: str, spectrum: np.ndarray, index: int = 0) -> np.ndarray:
        alm = self.random(stream, index).normal(size=2 * len(self.ell)).view(complex) / np.sqrt(2)
        alm[: self.lmax + 1] = np.sqrt(2) * alm[: self.lmax + 1].real
        return alm * np.sqrt(spectrum)[self.ell]

    def clouds(self, stream: str, index: int = 0) -> np.ndarray:
        """A Gaussian map with C_l ~ l^-2.7, of unit variance if lmax were infinite."""
        ell = np.arange(100_000)
        spectrum = np.where(ell > 0, (ell + 5.0) ** -2.7, 0.0)
        spectrum /= spectrum @ (2 * ell + 1) / (4 * np.pi)
        return self.synthesise(self.gaussian(stream, spectrum, index), np.ones(self.lmax + 1))

    def polarised_gaussian(
        self, stream: str, e_power: np.ndarray, b_power: np.ndarray, index: int = 0
    ) -> np.ndarray:
        parts = [self.gaussian(stream, power, 2 * index + i) for i, power in enumerate((e_power, b_power))]
        return np.array(parts) * (self.ell > 1)

    def polarised_clouds(self, stream: str, index: int = 0) -> np.ndarray:
        """Gaussian Q and U with C_l ~ l^-2.5, and Q^2 + U^2 = 1 on average if lmax were infinite."""
        ell = np.arange(100_000)
        shape = np.where(ell > 1, (ell + 2.0) ** -2.5, 0.0)
        spectrum = shape * 2 * np.pi / (shape @ (2 * ell + 1))
        return self.synthesise(
            self.polarised_gaussian(stream, spectrum, spectrum, index), np.ones(self.lmax + 1)
        )

    def _clusters(self) -> dict[str, np.ndarray]:
        """Beta-model clusters, whose size and temperature grow with their integrated y."""
        random, arcmin = self.random("clusters"), np.radians(1 / 60)
        flux = np.minimum(2e-4 * (1 + random.pareto(1.5, _CLUSTERS)), 0.1)  # arcmin^2
        core = np.round(np.log2(3 * (flux / 1e-3) ** 0.4))  # log2 of arcmin; a few sizes keep it quick
        optical_depth = flux / (4 * (flux / 1e-3) ** 0.3 / ELECTRON_KEV)
        kinetic = 1e6 * T_CMB * optical_depth * random.normal(0, 3e5, _CLUSTERS) / LIGHT_SPEED
        pixels = 12 * self.nside**2
        where = (pixels * random.random(_CLUSTERS)).astype(int)
        alm = {"tsz": np.zeros(len(self.ell), complex), "ksz": np.zeros(len(self.ell), complex)}
        for size in np.unique(core):
            profile = np.exp(-self.ell * 2**size * arcmin) * arcmin**2 * pixels / (4 * np.pi)
            for name, strength in (("tsz", flux), ("ksz", kinetic)):
                alm[name] += profile * self.analyse(np.bincount(where, strength * (core == size), pixels))
        return alm


def model_fields(components: list[Component]) -> list[Field]:
    return [field for component in components for field in fields_of(component)]
