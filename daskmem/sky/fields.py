"""The fields that a run solves for, and their mixing matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from daskmem.sky.bands import Band
from daskmem.sky.laws import Law
from daskmem.sky.units import Unit

_DEGENERATE = 1e-9  # singular value, of a mixing matrix with rows and columns scaled to 1
GALACTIC = ("synchrotron", "freefree", "dust", "dust_fds", "spinning_dust", "co", "line", "table")


@dataclass(frozen=True)
class Field:
    """A component's amplitude I, or with `order` k > 0 its moment I (p - p0)^k in a `parameter` p."""

    component: str
    kind: str
    law: Law
    parameter: str = ""
    order: int = 0

    @property
    def parameter_name(self) -> str:
        """The name of the parameter's own map."""
        return f"{self.component}_{self.parameter}"

    @property
    def name(self) -> str:
        return f"{self.parameter_name}_{self.order}" if self.order else self.component

    @property
    def unit(self) -> str:
        if not self.order or not (unit := self.law.parameters[self.parameter].unit):
            return self.law.unit
        return f"{self.law.unit} {unit}" + (f"^{self.order}" if self.order > 1 else "")

    @property
    def reference_ghz(self) -> float | None:
        return getattr(self.law, "reference_ghz", None)

    def reading(self, band: Band, unit: Unit, channel: str = "") -> np.ndarray:
        """What one unit of this field reads as in the channel of that name."""
        if self.order:
            return band.reading(self.law.taylor_coefficient(band.ghz, self.parameter, self.order), unit)
        return self.law.reading(band, unit, channel)


def expand(component: str, kind: str, law: Law, orders: Mapping[str, int]) -> list[Field]:
    """The amplitude, then the moments of each parameter up to its order."""
    moments = [(parameter, k) for parameter, order in orders.items() for k in range(1, order + 1)]
    return [Field(component, kind, law, *moment) for moment in [("", 0), *moments]]


def with_parameters(fields: Sequence[Field], values: Mapping[str, float]) -> list[Field]:
    """`values` are by "<component>.<parameter>"."""

    def changed(field: Field) -> Field:
        for name in field.law.parameters:
            if (key := f"{field.component}.{name}") in values:
                field = replace(field, law=field.law.with_parameter(name, values[key]))
        return field

    return list(map(changed, fields))


def mixing_row(fields: Sequence[Field], band: Band, unit: Unit, channel: str = "") -> np.ndarray:
    """What one unit of each field reads as in a channel."""
    return np.array([field.reading(band, unit, channel) for field in fields])


class ChannelBand(NamedTuple):
    """All that decides what a channel reads of a field."""

    band: Band
    unit: Unit
    name: str
    gain: float

    def row(self, fields: Sequence[Field]) -> np.ndarray:
        return self.gain * mixing_row(fields, self.band, self.unit, self.name)


def weights_of_sum(fields: Sequence[Field]) -> dict[str, float]:
    """By name, what adds them up to their brightness at the first one's reference frequency."""
    values = [float(own.law.intensity(np.array([fields[0].reference_ghz]))[0]) for own in fields]
    return {own.name: value / values[0] for own, value in zip(fields, values, strict=True)}


def separability(mixing: np.ndarray) -> tuple[float, list[int]]:
    """The condition number of `mixing` (channel, field), and the fields that no data could tell apart.

    Rows and columns are balanced first, so that neither depends on units.
    """
    for _ in range(50):
        for axis in (0, 1):
            norm = np.linalg.norm(mixing, axis=axis, keepdims=True)
            mixing = mixing / np.where(norm > 0, norm, 1)
    _, values, axes = np.linalg.svd(mixing, full_matrices=False)
    lost = axes[values <= _DEGENERATE * values[0]]
    involved = np.flatnonzero(np.linalg.norm(lost, axis=0) > 1e-3)
    return float(values[0] / max(values[-1], 1e-300)), involved.tolist()
