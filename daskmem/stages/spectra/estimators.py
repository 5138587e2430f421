"""The fields' unbiased spectra and their errors: noise taken out, and the taper's coupling undone."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Sealed, in_one_task
from daskmem.io.store.layout import Layout, whole
from daskmem.kernels.linear import prior_factor
from daskmem.kernels.per_mode.prior_fit import Block, fit_prior
from daskmem.kernels.spectra.coupling import MaskCoupling
from daskmem.kernels.spectra.estimates import Spectra, signal_spectra, unbiased_spectra
from daskmem.stages.spectra.cross_spectra import CrossSpectra


def spectra_layouts(lmax: int, fields: int, channels: int) -> dict[str, Layout]:
    """Of the arrays in a kernel's `Spectra`."""
    by_field = dict.fromkeys(("TT", "sigma", "total"), whole(ell=lmax + 1, field=fields))
    return by_field | {"filters": whole(ell=lmax + 1, field=fields, channel=channels)}


@dataclass(frozen=True)
class ModelEstimator:
    """For the fields of a `model`, from the channels' cross-spectra less those of any half-differences.

    `split` and `unevenness` are (channel), and `white` (l, channel) is the white part of the noise. The
    priors of the `blocks` came from these data. With `refit`, they are fitted again here.
    """

    data: CrossSpectra
    differences: list[CrossSpectra]
    model: Sealed
    white: np.ndarray
    split: np.ndarray
    unevenness: np.ndarray
    blocks: tuple[Block, ...]
    refit: bool

    def recipe(self, draft: Draft, known: dict[int, Sealed]) -> Delayed:
        """The arrays of `spectra_layouts`. The `known` fields keep the spectra that they have."""
        ell, channels, fields = self.model["response"].shape
        signal = self.data.in_shares(draft.plan, self._without_the_cut)
        layouts = spectra_layouts(ell - 1, fields, channels)
        return in_one_task(draft, layouts, self._estimate, known, signal=signal)

    def _less_differences(self) -> np.ndarray:
        """Which leaves the splits' cross-spectra."""
        return self.data.values() - sum(
            own.values() * np.outer(self.split, self.split) for own in self.differences
        )

    def _without_the_cut(self, share: slice) -> np.ndarray:
        noise, white = np.where(self.split, 0, self.model["noise"][:]), self.white * ~self.split
        return signal_spectra(self._less_differences(), noise, white, self.data.coupling(), share)

    def _of_splits(self, power: np.ndarray) -> np.ndarray:
        """The noise that will be subtracted is put in first, so it only sets weights and errors."""
        return np.where(np.isfinite(power) & self.split, power, 0)[:, :, None] * np.eye(len(self.split))

    def _estimate(self, known: dict[int, Sealed], signal: np.ndarray) -> dict[str, Any]:
        noise, response, prior = (self.model[name][:] for name in ("noise", "response", "prior"))
        coupling, blocks = self.data.coupling(), self.blocks
        if self.refit:
            seen, fitted = coupling.couple_noise(noise, self.white), [i for b in blocks for i in b.fields]
            prior[:, fitted] = prior[:, :, fitted] = 0
            spectra = self._less_differences() + self._of_splits(seen)
            prior += fit_prior(spectra, seen, response, prior_factor(prior), blocks, coupling.sky_fraction)
        spectra, factor = signal + self._of_splits(noise), prior_factor(prior)
        found = unbiased_spectra(
            spectra, noise, self.unevenness, response, factor, blocks, coupling, self.split[None]
        )
        for field, own in known.items():
            found.TT[:, field], found.sigma[:, field] = own["TT"][:, 0], own["sigma"][:, 0]
        return found._asdict()


class MapNoise(NamedTuple):
    """What a cleaned map holds besides its field, under a taper. Spectra are (l), with no beam."""

    power: np.ndarray
    of_splits: np.ndarray  # the part of it that the map's half-difference holds
    bias: np.ndarray  # what its weights are known to add, besides noise
    leftover: np.ndarray  # its stated error that is no noise
    sums: np.ndarray  # of its variance, from `Taper.noise_sums`


@dataclass(frozen=True)
class MapEstimator:
    """For one cleaned map, seen through a `window` (l). `shape` is the form in which its prior is fitted."""

    window: np.ndarray
    shape: Block
    letter: str
    moments: list[float]  # the means of the taper's square and of its fourth power

    def estimate(self, powers: np.ndarray, in_map: MapNoise) -> Spectra:
        """From the spectra (l, any) of the taper, of the map under it, and of any half-difference."""
        noise = np.where(in_map.power > 0, in_map.power * self.window**2, np.inf)[:, None]
        measured, response = (in_map.of_splits * self.window**2)[:, None], self.window[:, None, None]
        taper, spectra, *difference = powers.T[:, :, None, None] / self.moments[0]
        square, variance, fourth, _, variance_square, *edges = in_map.sums
        fraction, none, blocks = self.moments[0] ** 2 / self.moments[1], np.zeros_like(noise), [self.shape]
        coupling = MaskCoupling(taper[:, 0, 0], fraction, 2 * self.letter, np.array([edges]) / variance)
        seen = coupling.couple_noise(noise, none)
        factor = np.sqrt(fit_prior(spectra, seen, response, np.zeros_like(response), blocks, fraction))
        signal = signal_spectra(spectra - sum(difference), noise - measured, none, coupling)
        signal, unevenness = (
            signal + measured[:, :, None],
            np.array([variance_square / fourth * (square / variance) ** 2]),
        )
        return unbiased_spectra(
            signal, noise, unevenness, response, factor, blocks, coupling, measured / noise
        )
