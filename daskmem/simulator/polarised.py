"""A simulated sky's polarisation: the CMB, synchrotron and dust. alm are (E and B, mode)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskmem.io.tables.theory import cmb_spectrum
from daskmem.simulator.galaxies import GALAXIES, Layer
from daskmem.simulator.sky import Sky
from daskmem.sky.bands import Band
from daskmem.sky.fields import Field
from daskmem.sky.units import Unit

POLARISED = ("cmb", "synchrotron", "dust")
# The rms polarised fraction in the faint sky, and the uK_RJ above which many clouds in a line depolarise.
_FRACTIONS = {"synchrotron": (0.25, 200.0), "dust": (0.1, 200.0)}
_E_OVER_B = 2.0  # in power


@dataclass(frozen=True)
class PolarisedSky:
    """The sky's templates "<component>_p" (Q and U, pixel) replace what is made here."""

    sky: Sky
    kind: str = "plain"  # of Galaxy

    @cached_property
    def layers(self) -> list[Layer]:
        plain = [Layer(name, pixels, self.sky.law(name)) for name, pixels in self.galaxy.items()]
        return [layer for own in plain for layer in GALAXIES[self.kind](self.sky, own)]

    @property
    def components(self) -> set[str]:
        return {"cmb", *(layer.component for layer in self.layers)}

    def emission(self, band: Band, unit: Unit) -> np.ndarray:
        """Before any beam. A plain Galaxy's spectra are intensity's, in each pixel."""
        pixels = [own.pixels * band.reading(own.law.intensity(band.ghz), unit) for own in self.layers]
        cmb = self.cmb * band.reading(self.sky.law("cmb").intensity(band.ghz), unit)
        return self.sky.analyse(np.sum(pixels, axis=0)) + cmb

    def truth(self, field: Field) -> np.ndarray:
        if field.component == "cmb":
            return self.cmb
        pixels = np.sum([own.pixels for own in self.layers if own.component == field.component], axis=0)
        if field.order:
            varying = np.ravel(getattr(self.sky.law(field.component), field.parameter))
            pixels = pixels * (varying - getattr(field.law, field.parameter)) ** field.order
        return self.sky.analyse(pixels)

    @cached_property
    def cmb(self) -> np.ndarray:
        """Gaussian, with the lensed spectra. E is correlated with T, unless that is a template."""
        sky = self.sky
        if "cmb_p" in sky.templates:
            return sky.analyse(sky.templates["cmb_p"])
        tt, ee, bb, te = (cmb_spectrum(sky.lmax, pair, sky.r) for pair in ("TT", "EE", "BB", "TE"))
        follows = te / np.where(tt > 0, tt, 1) * ("cmb" not in sky.templates)
        alm = sky.polarised_gaussian("cmb_p", ee - follows * te, bb)
        alm[0] += follows[sky.ell] * sky.gaussian("cmb", tt)
        return alm

    @cached_property
    def galaxy(self) -> dict[str, np.ndarray]:
        """Q and U (2, pixel): the intensity times a random field, and then E raised over B."""
        sky, maps = self.sky, {}
        shares = np.sqrt(2 * np.array([[_E_OVER_B], [1]]) / (1 + _E_OVER_B))
        for name, (fraction, bright) in _FRACTIONS.items():
            if (key := f"{name}_p") in sky.templates:
                maps[name] = sky.templates[key]
                continue
            intensity, ones = sky.galaxy[name].clip(0), np.ones(sky.lmax + 1)
            pixels = fraction * intensity / np.sqrt(1 + intensity / bright) * sky.polarised_clouds(key)
            maps[name] = sky.synthesise(shares * sky.analyse(pixels), ones)
        return maps
