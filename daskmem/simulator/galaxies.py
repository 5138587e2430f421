"""Ways in which a polarised Galaxy can be harder than one greybody and one power law in each pixel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from daskmem.simulator.realistic import SPINNING_WIDTH, RealisticSky
from daskmem.sky import laws

_SPINNING_POLARISED = 0.02  # as in PySM's a2, and near the observed upper limits


class Layer(NamedTuple):
    """Polarised emission of a `component`. The law's parameters are (pixel, 1)."""

    component: str
    pixels: np.ndarray  # Q and U (2, pixel) at the law's reference frequency
    law: Any


def _varying(sky: RealisticSky, mean: float, rms: float, index: int) -> np.ndarray:
    clouds = sky.clouds("galaxy", index)
    return (mean + rms * (clouds - clouds.mean()) / clouds.std())[:, None]


def _two_clouds(sky: RealisticSky, layer: Layer) -> list[Layer]:
    """A fainter, colder cloud with a magnetic field of its own; and more scatter in synchrotron's index."""
    if layer.component == "synchrotron":
        return [
            layer._replace(law=layer.law.with_parameter("beta", layer.law.beta + _varying(sky, 0, 0.06, 0)))
        ]
    directions = sky.polarised_clouds("galaxy", 10)
    pixels = 0.3 * np.hypot(*layer.pixels) * directions / np.sqrt(2 * np.mean(directions**2))
    law = laws.ModifiedBlackbody(353, _varying(sky, 16, 1, 1), _varying(sky, 1.65, 0.08, 2))
    return [layer, Layer("dust", pixels, law)]


def _curved(sky: RealisticSky, layer: Layer) -> list[Layer]:
    """The index steepens with frequency, by as much as ARCADE 2 saw (Kogut 2012) on average."""
    if layer.component != "synchrotron":
        return [layer]
    return [layer._replace(law=laws.CurvedPowerLaw(30, layer.law.beta, _varying(sky, -0.052, 0.03, 3)))]


def _spinning(sky: RealisticSky, layer: Layer) -> list[Layer]:
    """Polarised in the direction of the thermal dust."""
    if layer.component != "dust":
        return [layer]
    size = _SPINNING_POLARISED * sky.maps["spinning_dust"] / (np.hypot(*layer.pixels) + 1e-30)
    law = laws.SpinningDust(30, sky.maps["spinning_dust_peak"][:, None], SPINNING_WIDTH)
    return [layer, Layer("spinning_dust", size * layer.pixels, law)]


def _two_grains(sky: RealisticSky, layer: Layer) -> list[Layer]:
    """Cold grains with a steep law and warm ones with a flat law, in shares that vary."""
    if layer.component != "dust":
        return [layer]
    kelvin, beta, flat = layer.law.temperature, layer.law.beta, 0.25 * np.exp(_varying(sky, 0, 0.2, 4).T)
    return [
        Layer("dust", (1 - flat) * layer.pixels, laws.ModifiedBlackbody(353, 0.8 * kelvin, beta + 0.3)),
        Layer("dust", flat * layer.pixels, laws.ModifiedBlackbody(353, 1.3 * kelvin, beta - 0.5)),
    ]


GALAXIES: dict[str, Callable[[Any, Layer], list[Layer]]] = {
    "plain": lambda _, layer: [layer],
    "two-clouds": _two_clouds,
    "curved-synchrotron": _curved,
    "spinning-dust": _spinning,
    "two-grains": _two_grains,
}
