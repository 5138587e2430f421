"""The maps whose bandpowers are measured, each as a combination of rows of tapered alm.

A local field and a channel are rows themselves. A model's field is the channels' rows under its unit filter,
as its map is damped where the data are weak.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskmem.engine import Reader, Sealed
from daskmem.kernels.linear import prior_factor
from daskmem.kernels.per_mode.prior_fit import Block, fit_prior
from daskmem.kernels.spectra.estimates import unit_filters
from daskmem.kernels.spectra.geometry import Geometry
from daskmem.stages.analysis.channels import TaperedNoise
from daskmem.stages.spectra.estimators import MapNoise


class Tracers(NamedTuple):
    """Some maps of one part, and their spectra (l, map, map) as the taper shows them."""

    filters: np.ndarray  # (l, map, row)
    beams: np.ndarray  # (l, map)
    cmb: np.ndarray  # (l, map): what they hold of the CMB's alm
    noise: np.ndarray
    of_splits: np.ndarray  # the part of that which their half-differences hold
    foregrounds: np.ndarray  # as far as they are known
    others: np.ndarray  # (l, map): the power in each that is neither its own nor noise
    leftover: np.ndarray  # (l, map): the power of foregrounds that may be left in each, with no beam
    unevenness: np.ndarray  # (map, 2)


def _diagonal(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)[:, :, None] * np.eye(values.shape[1])


@dataclass(frozen=True)
class LocalField:
    """`rows` and `differences` are its one row, and that of any half-difference."""

    names: list[str]
    rows: list[Reader]
    differences: list[Reader]
    window: np.ndarray  # (l)
    noise: Sealed
    is_cmb: bool

    def tracers(self, spectra: np.ndarray, geometry: Geometry, part: str) -> Tracers:
        noise, beam = MapNoise(*(self.noise[name][:] for name in MapNoise._fields)), self.window[:, None]
        power = np.where(noise.power > 0, noise.power * self.window**2, np.inf)[:, None]
        tapered = TaperedNoise(power, np.zeros_like(power), noise.sums[None])
        seen = _diagonal(tapered.seen(geometry, part))
        of_splits = seen * (noise.of_splits / np.maximum(noise.power, 1e-300))[:, None, None]
        bias = geometry.coupling(2 * part).couple(noise.bias[:, None] * beam**2)
        known = seen, of_splits, np.zeros_like(seen), bias, noise.leftover[:, None], tapered.unevenness
        return Tracers(np.ones_like(seen), beam * np.isfinite(power), beam * self.is_cmb, *known)


class Mixes(NamedTuple):
    """Maps that are combinations of the channels. The entries are those of `Tracers`."""

    filters: np.ndarray
    beams: np.ndarray
    others: np.ndarray


@dataclass(frozen=True)
class Model:
    """The `fields` are columns of its response. The `blocks`' priors are fitted again under the taper."""

    stored: Sealed
    fields: list[int]
    is_cmb: np.ndarray  # (field)
    blocks: tuple[Block, ...]
    windows: np.ndarray  # (l, channel)

    def mixes(self, spectra: np.ndarray, noise: np.ndarray, sky_fraction: float) -> tuple[Mixes, np.ndarray]:
        """Its fields; and the foregrounds' spectra (l, channel, channel) that their priors give."""
        response, prior, own = self.stored["response"][:], self.stored["prior"][:], self.fields
        if fitted := [i for block in self.blocks for i in block.fields]:
            prior[:, fitted] = prior[:, :, fitted] = 0
            prior += fit_prior(spectra, noise, response, prior_factor(prior), self.blocks, sky_fraction)
        filters = unit_filters(response, noise, prior_factor(prior))[:, own]
        passed, seen = filters @ response, filters.any(axis=2)
        others = np.sum(passed @ prior * passed, axis=2) - prior[:, own, own] * seen
        beams, foregrounds = self._beams(filters * response.mT[:, own]), response * ~self.is_cmb
        mixes = Mixes(filters * beams[:, :, None], beams * seen, others * beams**2)
        return mixes, foregrounds @ prior @ foregrounds.mT

    def _beams(self, shares: np.ndarray) -> np.ndarray:
        """(l, field). A taper brings in each channel's neighbouring l, through that channel's window.

        So a field's beam falls as the windows do, on average under its `shares` (l, field, channel).
        """
        slopes = np.zeros_like(self.windows)
        slopes[3:] = np.diff(np.log(np.maximum(self.windows[2:], 1e-30)), axis=0).clip(-0.5, 0.5)
        slope = np.sum(shares * slopes[:, None], axis=2).clip(slopes.min(axis=1, keepdims=True), 0)
        return np.exp(np.cumsum(slope, axis=0))


@dataclass(frozen=True)
class Channels:
    """The fields of any `model`, and then the channels themselves if they are `wanted`."""

    names: list[str]
    rows: list[Reader]
    differences: list[Reader]
    windows: np.ndarray  # (l, channel)
    cmb: np.ndarray  # (channel)
    noise: TaperedNoise
    split: np.ndarray  # (channel)
    model: Model | None
    wanted: bool

    def tracers(self, spectra: np.ndarray, geometry: Geometry, part: str) -> Tracers:
        """`spectra` (l, channel, channel) are those of the rows."""
        alive, each, foregrounds = np.isfinite(self.noise.power), [], np.zeros_like(spectra)
        seen = np.where(alive, self.noise.seen(geometry, part), np.inf)
        if self.model:
            of_fields, foregrounds = self.model.mixes(spectra, seen, geometry.sky_fraction)
            each.append(of_fields)
        if self.wanted:
            each.append(Mixes(_diagonal(np.ones_like(seen)), self.windows * alive, np.zeros_like(seen)))
        filters, beams, others = (np.concatenate(own, axis=1) for own in zip(*each, strict=True))
        shares = np.mean(filters**2 * np.where(alive, seen, 0)[:, None], axis=0) + 1e-300
        return Tracers(
            filters,
            beams,
            cmb=np.sum(filters * (self.windows * self.cmb)[:, None], axis=2),
            noise=filters @ _diagonal(seen) @ filters.mT,
            of_splits=filters @ _diagonal(np.where(self.split, seen, 0)) @ filters.mT,
            foregrounds=filters @ foregrounds @ filters.mT,
            others=others,
            leftover=np.zeros_like(beams),
            unevenness=shares @ self.noise.unevenness / shares.sum(axis=1, keepdims=True),
        )
