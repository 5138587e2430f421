"""A run with every file checked, every unit settled and every default filled in."""

from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np

from daskmem.io.maps.sources import Source, single_maps
from daskmem.kernels.coupled import LEAST_SAY
from daskmem.kernels.local.zones import DIVISIONS
from daskmem.kernels.per_mode.prior_fit import Block
from daskmem.kernels.sphere.rings import highest_multipole
from daskmem.sky.bands import Band
from daskmem.sky.fields import Field
from daskmem.sky.units import Unit

NoiseForm = Literal["uniform", "variance", "inverse variance", "hits", "splits"]


@dataclass(frozen=True)
class ChannelMaps:
    """A channel's pixels. Data stay in their own unit throughout; the mixing matrix converts.

    `noise_scale` is a variance in that unit squared: the mean of a pixel's, if there is no noise map or
    that is only a `pattern`; and else that of one unit of the map. With a `second` split, the sky is the
    mean of that and `map`. For polarisation a sky is a Stack of Q and U, and the noise may be one too.
    """

    name: str
    map: Source
    second: Source | None
    noise: Source | None
    noise_form: NoiseForm
    noise_scale: float
    is_pattern: bool
    masks: tuple[Source, ...]
    to_unit: float = 1.0  # for `apply`, whose maps may be in another unit than the run's

    @property
    def nside(self) -> int:
        return self.map.nside

    @property
    def skies(self) -> tuple[Source, ...]:
        return (self.map, self.second) if self.second else (self.map,)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(sky.dtype for sky in self.skies))

    @property
    def sources(self) -> tuple[Source, ...]:
        return single_maps([*self.skies, *([self.noise] if self.noise else []), *self.masks])

    @property
    def is_uneven(self) -> bool:
        return self.noise_form != "uniform"


@dataclass(frozen=True)
class ChannelModel:
    """`window` (l) is beam x pixel window. `noise_transfer` (l) multiplies the white noise's power, and
    is infinite where the channel has no weight. Its map is transformed only up to l = `top`."""

    maps: ChannelMaps
    unit: Unit
    band: Band
    fwhm_arcmin: float
    smoothed: bool
    states_noise: bool  # or leaves its level to the splits
    window: np.ndarray
    noise_transfer: np.ndarray
    top: int
    offsets: tuple[float, ...] = ()  # known to be in the map: a monopole, then a dipole's x, y and z
    single: bool = False  # its FFTs may be in single precision, even for a model

    @property
    def name(self) -> str:
        return self.maps.name

    @property
    def frequency_ghz(self) -> float:
        return self.band.centre_ghz

    @property
    def nside(self) -> int:
        return self.maps.nside


@dataclass(frozen=True, kw_only=True)
class Job:
    """Of intensity, or with `spin` 2 of polarisation. A run has one or both."""

    spin: int
    suffix: str  # on the names of fitted values and parameter maps, if intensity's have taken those
    lmax: int
    channels: tuple[ChannelModel, ...]
    fields: tuple[Field, ...]
    mixing: np.ndarray  # (channel, field)
    cmb_mixing: np.ndarray  # (channel), whether or not the CMB is a field
    local: tuple[int, ...]  # the fields that are cleaned locally
    smooth_fill: bool
    subtract: str
    method: str
    per_mode_weights: bool
    coupled_iterations: int
    coupled_tolerance: float
    unbiased: bool
    nside: int
    fwhm_arcmin: float
    output_window: np.ndarray  # (l)
    residual_nside: int
    frame: str
    mapped: frozenset[str]  # the names of the fields that are made into maps
    coupled_from_filled: bool = True  # a run that began from zeros in its cut is applied so too
    coupled_least_say: float = LEAST_SAY  # likewise

    # What is fitted, and how.
    given_prior: np.ndarray = field(
        default_factory=partial(np.zeros, 0)
    )  # (part, l, field, field); 0 in `blocks`
    blocks: tuple[Block, ...] = ()
    cut_sky_blocks: tuple[Block, ...] = ()  # fitted afresh for the spectra, if the sky is cut
    fitted_parameters: tuple[tuple[str, str], ...] = ()  # component and parameter
    fit_gains: bool = False
    doubts_gains: bool = False  # the user asked for that fit
    peaks: tuple[int, ...] | None = None  # of the local bands; None: from the data
    zones: int = DIVISIONS[0].zones
    alpha: float | None = None  # None: from the evidence

    @property
    def has_model(self) -> bool:
        """Whether any field is left for the per-mode solve."""
        return len(self.local) < len(self.fields)

    @property
    def mapped_moments(self) -> list[Field]:
        """The first moments that give a parameter's map, as their amplitude has a map too."""
        return [f for f in self.fields if f.order == 1 and {f.name, f.component} <= self.mapped]

    @property
    def is_applied(self) -> bool:
        """Whether it only puts other maps through a finished run."""
        return not self.given_prior.size

    @property
    def split(self) -> np.ndarray:
        """(channel): which have splits."""
        return np.array([channel.maps.second is not None for channel in self.channels])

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
        return np.result_type(*(channel.maps.dtype for channel in self.channels))

    @property
    def single(self) -> bool:
        """Whether transforms are all in single precision. A model's weights can amplify its rounding."""
        return not self.has_model and self.map_dtype == np.float32

    def top(self, nside: int) -> int:
        """The highest multipole that is taken from a map."""
        return highest_multipole(nside, self.lmax)
