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


@dataclass(frozen=True)
class Model:
    """The `fields` are columns of its response. The priors of the `blocks` are fitted again under the taper."""

    stored: Sealed
    fields: list[int]
    is_cmb: np.ndarray  # (field)
    blocks: tuple[Block, ...]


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
        seen, count = self.noise.seen(geometry, part), len(self.cmb)
        alive, foregrounds = np.isfinite(self.noise.power), np.zeros_like(spectra)
        filters = np.broadcast_to(
            np.eye(count)[: count * self.wanted], (len(seen), count * self.wanted, count)
        )
        beams = (self.windows * alive)[:, : count * self.wanted]
        others = np.zeros_like(beams)
        if self.model:
            *of_fields, foregrounds = self._fields(
                self.model, spectra, np.where(alive, seen, np.inf), geometry
            )
            filters, beams, others = (
                np.concatenate(both, 1) for both in zip(of_fields, (filters, beams, others), strict=True)
            )
        shares = np.mean(filters**2 * np.where(alive, seen, 0)[:, None], axis=0) + 1e-300
        unevenness = shares @ self.noise.unevenness / shares.sum(axis=1, keepdims=True)
        known = (
            filters @ own @ filters.mT
            for own in (_diagonal(seen), _diagonal(np.where(self.split, seen, 0)), foregrounds)
        )
        cmb = (filters @ (self.windows * self.cmb)[:, :, None])[:, :, 0]
        return Tracers(filters, beams, cmb, *known, others, np.zeros_like(beams), unevenness)  # type: ignore[call-arg]

    def _fields(
        self, model: Model, spectra: np.ndarray, noise: np.ndarray, geometry: Geometry
    ) -> tuple[np.ndarray, ...]:
        """Their filters, beams and `others`; and the foregrounds' spectra in the channels."""
        response, prior = model.stored["response"][:], model.stored["prior"][:]
        if fitted := [i for block in model.blocks for i in block.fields]:
            prior[:, fitted] = prior[:, :, fitted] = 0
            prior += fit_prior(
                spectra, noise, response, prior_factor(prior), model.blocks, geometry.sky_fraction
            )
        filters = unit_filters(response, noise, prior_factor(prior))[:, model.fields]
        passed = filters @ response
        others = np.sum(passed @ prior * passed, axis=2) - prior[:, model.fields, model.fields] * filters.any(
            axis=2
        )
        # The taper brings in each channel's neighbouring l, so a field's beam falls as theirs do on average.
        slopes = (
            np.diff(np.log(np.maximum(self.windows, 1e-30)), axis=0, prepend=0).clip(-0.5, 0.5)
            * (np.arange(len(noise)) > 2)[:, None]
        )
        slope = np.sum(filters * response.mT[:, model.fields] * slopes[:, None], axis=2)
        beams = np.exp(np.cumsum(slope.clip(slopes.min(axis=1, keepdims=True), 0), axis=0))
        response = response * ~model.is_cmb
        return (
            filters * beams[:, :, None],
            beams * filters.any(axis=2),
            others * beams**2,
            response @ prior @ response.mT,
        )
