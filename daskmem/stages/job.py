"""A run with every file checked, every unit settled and every default filled in."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from daskmem.io.sources import Source
from daskmem.kernels.prior_fit import Block
from daskmem.kernels.rings import highest_multipole
from daskmem.sky.fields import Field

NoiseForm = Literal["uniform", "variance", "inverse variance", "hits"]


@dataclass(frozen=True)
class ChannelMaps:
    """A channel's pixels. Data stay in their own unit throughout; the mixing matrix converts.

    `noise_scale` is a variance in that unit squared: of one unit of `noise` for a (possibly inverse)
    variance map, and the mean of a pixel's otherwise.
    """

    name: str
    map: Source
    noise: Source | None
    noise_form: NoiseForm
    noise_scale: float
    masks: tuple[Source, ...]

    @property
    def nside(self) -> int:
        return self.map.nside

    @property
    def sources(self) -> tuple[Source, ...]:
        return self.map, *([self.noise] if self.noise else []), *self.masks


@dataclass(frozen=True)
class ChannelModel:
    """`window` (l) is beam x pixel window. `noise_transfer` (l) multiplies the white noise's power, and
    is infinite where the channel has no weight."""

    maps: ChannelMaps
    unit: str
    frequency_ghz: float
    fwhm_arcmin: float
    smoothed: bool
    window: np.ndarray
    noise_transfer: np.ndarray
    offsets: tuple[float, ...] = ()  # known to be in the map: a monopole, then a dipole's x, y and z

    @property
    def name(self) -> str:
        return self.maps.name

    @property
    def nside(self) -> int:
        return self.maps.nside


@dataclass(frozen=True)
class Job:
    lmax: int
    channels: tuple[ChannelModel, ...]
    fields: tuple[Field, ...]
    mixing: np.ndarray  # (channel, field)
    given_prior: np.ndarray  # (l, field, field); zero for the fields in `blocks`, which are fitted
    blocks: tuple[Block, ...]
    cut_sky_blocks: tuple[Block, ...]  # fitted afresh for the spectra, if the sky is cut
    local: tuple[int, ...]  # the fields that are cleaned locally
    peaks: tuple[int, ...] | None  # of their bands; None: from the data
    zones: int
    cmb_mixing: np.ndarray  # (channel), whether or not the CMB is a field
    fit_gains: bool
    smooth_fill: bool
    subtract: str
    method: str
    alpha: float | None  # None: from the evidence
    per_mode_weights: bool
    coupled_iterations: int
    coupled_tolerance: float
    nside: int
    fwhm_arcmin: float
    output_window: np.ndarray  # (l)
    residual_nside: int
    frame: str

    @property
    def has_model(self) -> bool:
        """Whether any field is left for the per-mode solve."""
        return len(self.local) < len(self.fields)

    @property
    def windows(self) -> np.ndarray:
        """(l, channel)."""
        return np.stack([channel.window for channel in self.channels], axis=1)

    @property
    def noise_transfer(self) -> np.ndarray:
        """(l, channel)."""
        return np.stack([channel.noise_transfer for channel in self.channels], axis=1)

    @property
    def input_nsides(self) -> list[int]:
        return sorted({channel.nside for channel in self.channels})

    @property
    def map_dtype(self) -> np.dtype:
        """Maps come out as precise as they went in."""
        return np.result_type(*(channel.maps.map.dtype for channel in self.channels))

    @property
    def single(self) -> bool:
        """Whether transforms are in single precision. A model's large weights would amplify its rounding."""
        return not self.has_model and self.map_dtype == np.float32

    def top(self, nside: int) -> int:
        """The highest multipole that is taken from a map."""
        return highest_multipole(nside, self.lmax)
