"""A run's components as sources, with their laws and doubts at any values of the unknowns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from daskmem.kernels.priors.sources import Sources
from daskmem.sky.fields import ChannelBand, Field
from daskmem.sky.laws import CHANNEL, CMB, Law
from daskmem.sky.units import UK_RJ, rayleigh_jeans_intensity
from daskmem.stages.job import Job

_REACH = 8  # rms of its prior, beyond which no mean or ratio goes
_MEAN_SHARE = 0.5  # the prior's rms of a parameter's mean over the sky, as a share of its doubt
_WIDENING, _CHANNEL_WIDENING = 0.5, 3.0  # the prior's rms, of the logarithm of a doubt
_MOST_WIDENING, _LARGEST_CHANNEL_DOUBT = 1.0, 0.5  # of that logarithm; and of the doubt itself
# The prior's mean and rms for the part that follows the dust, in uK_RJ at 30 GHz over uK_RJ at 353 GHz.
_OVER_DUST = {"spinning_dust": (0.5, 0.5), "freefree": (0.0, 0.3), "synchrotron": (0.0, 0.3)}
_DUST_KINDS = ("dust", "dust_fds")


class Unknown(NamedTuple):
    """The mean of a component's parameter `key`, its doubt of that name, or its ratio to the dust."""

    role: Literal["mean", "doubt", "ratio"]
    component: int
    key: str
    limits: tuple[float, float]


class Laws(NamedTuple):
    """For each component: its field, its doubts, and its ratio to the dust if it follows that."""

    fields: list[Field]
    doubts: list[dict[str, float]]
    ratios: dict[int, float]


@dataclass(frozen=True)
class SkyModel:
    """The `components` are the job's fields, and then the CMB if it has none.

    `given` are the doubts that the run states, by component. They stay as they are.
    """

    components: tuple[Field, ...]
    given: dict[str, dict[str, float]]
    moments: tuple[Field, ...]  # the outputs that follow the components

    @classmethod
    def of(cls, job: Job) -> "SkyModel":
        cmb = [Field("", "cmb", CMB())] * all(field.kind != "cmb" for field in job.fields)
        return cls((*job.fields, *cmb), job.doubts, job.doubted_moments)

    @property
    def slopes(self) -> np.ndarray:
        """(component): NaN for a law that has none."""
        return np.array([own.law.slope for own in self.components], float)

    @property
    def dust(self) -> int | None:
        return next((i for i, own in enumerate(self.components) if own.kind in _DUST_KINDS), None)

    def doubts_of(self, field: Field) -> dict[str, float]:
        doubts = field.law.doubts | self.given.get(field.name, {})
        return {key: size for key, size in doubts.items() if size}

    def unknowns(self) -> list[Unknown]:
        """A parameter's doubt may only grow: the nodes cannot see an error that leaves no misfit."""
        found = []
        for i, field in enumerate(self.components):
            for key, size in self.doubts_of(field).items():
                limits = -math.inf, math.log(_LARGEST_CHANNEL_DOUBT / size) / _CHANNEL_WIDENING
                if key != CHANNEL:
                    ends = (np.array(field.law.parameters[key].limits) - getattr(field.law, key)) / size
                    ends /= _MEAN_SHARE
                    found.append(Unknown("mean", i, key, tuple(ends.clip(-_REACH, _REACH))))
                    limits = 0, _MOST_WIDENING / _WIDENING
                if key not in self.given.get(field.name, {}):
                    found.append(Unknown("doubt", i, key, limits))
            if field.kind in _OVER_DUST and self.dust is not None:
                mean, rms = _OVER_DUST[field.kind]
                found.append(Unknown("ratio", i, "", (-mean / rms, _REACH)))
        return found

    def laws_at(self, x: np.ndarray) -> Laws:
        """x (unknown) is in units of its prior's rms, from the prior's mean."""
        laws = Laws(list(self.components), list(map(self.doubts_of, self.components)), {})
        for (role, i, key, _), value in zip(self.unknowns(), x.tolist(), strict=True):
            field = laws.fields[i]
            if role == "mean":
                mean = getattr(field.law, key) + value * _MEAN_SHARE * self.doubts_of(field)[key]
                laws.fields[i] = replace(field, law=field.law.with_parameter(key, mean))
            elif role == "doubt":
                laws.doubts[i][key] *= math.exp(value * (_CHANNEL_WIDENING if key == CHANNEL else _WIDENING))
            else:
                (mean, rms), dust = _OVER_DUST[field.kind], self.components[self.dust or 0].law
                unit = _brightness(dust, 353) / _brightness(self.components[i].law, 30)
                laws.ratios[i] = (mean + rms * value) * unit
        return laws

    def seen_by(self, channels: Sequence[ChannelBand]) -> Callable[[np.ndarray], Sources]:
        """The sources, as a function of x. A law is put through the bandpasses only when it has changed."""

        @cache
        def readings(component: int, keys: tuple[str, ...], values: tuple[float, ...]) -> np.ndarray:
            field = self.components[component]
            for key, value in zip(keys, values, strict=True):
                field = replace(field, law=field.law.with_parameter(key, value))
            moments = [replace(field, parameter=key, order=1) for key in keys]
            return np.array([channel.row([field, *moments]) for channel in channels]).T

        def sources_at(x: np.ndarray) -> Sources:
            laws, terms = self.laws_at(x), []
            for i, (field, doubts) in enumerate(zip(laws.fields, laws.doubts, strict=True)):
                keys = tuple(key for key in doubts if key != CHANNEL)
                rows = readings(i, keys, tuple(getattr(field.law, key) for key in keys))
                terms.append(self._terms(i, doubts, rows[0], dict(zip(keys, rows[1:], strict=True))))
            for follower, ratio in laws.ratios.items():
                own, other = terms[self.dust or 0], ratio * terms[follower]
                terms[self.dust or 0] = np.vstack([own[0] + other[0], own[1:], other[1:]])
            owner = [*range(len(terms)), *(i for i, own in enumerate(terms) for _ in own[1:])]
            table = np.vstack([*(own[0] for own in terms), *(own[1:] for own in terms)])
            is_isotropic = np.array([own.law.is_isotropic for own in self.components])
            return Sources(
                np.array(owner), table[:, : len(channels)], table[:, len(channels) :], is_isotropic
            )

        return sources_at

    def _terms(
        self, index: int, doubts: dict[str, float], law: np.ndarray, slopes: dict[str, np.ndarray]
    ) -> np.ndarray:
        """(term, channel + output) of one component: its amplitude, and then its doubts."""
        name, count = self.components[index].name, len(self.components)
        rows = [np.r_[law, np.arange(count + len(self.moments)) == index]]
        for key, slope in slopes.items():
            is_output = [(own.component, own.parameter) == (name, key) for own in self.moments]
            rows.append(doubts[key] * np.r_[slope, np.zeros(count), is_output])
        if CHANNEL in doubts:
            rows += list(doubts[CHANNEL] * law[:, None] * np.eye(len(law), len(rows[0])))
        return np.array(rows)


def _brightness(law: Law, ghz: float) -> float:
    """In uK_RJ, of one unit of the field. It is never quite zero."""
    return max(
        float(law.intensity(np.array([ghz]))[0] / (UK_RJ.scale * rayleigh_jeans_intensity(ghz))), 1e-30
    )
