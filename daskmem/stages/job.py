"""A run with every file checked, every unit settled and every default filled in.

Each class comes in two sizes. The smaller is enough to put maps through a finished run, and its store
keeps all of that. The larger adds what is needed to fit one.
"""

from dataclasses import dataclass, field, replace
from typing import Literal, Protocol

import numpy as np

from daskmem.engine import Summary
from daskmem.io.maps.car_header import CarTemplate
from daskmem.io.maps.sources import Rotated, Source, grid_of, single_maps
from daskmem.kernels.coupled import LEAST_SAY
from daskmem.kernels.per_mode.entropy import GAUSSIAN_ALPHA
from daskmem.kernels.per_mode.prior_fit import Block
from daskmem.kernels.sphere.car import CarGrid
from daskmem.kernels.sphere.rings import highest_multipole
from daskmem.sky.bands import Band
from daskmem.sky.fields import Field
from daskmem.sky.units import Unit
from daskmem.stages.coverage import Coverage
from daskmem.stages.deprojection import Deprojection
from daskmem.stages.requests import SpectraRequest, TensorRequest

AGREEMENT_TOP = 256  # channels are compared up to this l: past the first peak, where the CMB stands out most
HIGHEST_OVERLAP_TOP = 1024  # and that on which a survey is ever compared with its guides
_WIDE_FADE, _NARROW_FADE, _COSTLY_FADE = 0.5, 0.1, 256  # of lmax; the first, unless it is wider than the last
_WELL_HELD = 2.4  # times nside: the alm of a HEALPix map converge slowly beyond this
_MAPPED_PARAMETERS = ("beta", "temperature")

NoiseForm = Literal["uniform", "variance", "inverse variance", "hits", "splits"]


@dataclass(frozen=True)
class Resampling:
    """How a map changes its grid or its frame. With `pixel_window`, every map has that of its own grid."""

    lmax: int
    pixel_window: bool

    def top(self, nside: int, grid: CarGrid | None = None) -> int:
        """The highest l that is carried from any CAR `grid` to that `nside`."""
        fade = max(min(_WIDE_FADE * self.lmax, _COSTLY_FADE), _NARROW_FADE * self.lmax)
        held = grid.top if grid else max(round(_WELL_HELD * nside), self.lmax)
        return max(min(self.lmax + round(fade), 3 * nside - 1, held), 2)

    def fading(self, top: int) -> np.ndarray:
        """(l): 1 up to lmax, and then falling smoothly to 0 at `top`."""
        beyond = np.clip((np.arange(top + 1) - self.lmax) / max(top + 1 - self.lmax, 1), 0, 1)
        return np.cos(np.pi / 2 * beyond) ** 2


@dataclass(frozen=True)
class SkyMaps:
    """A channel's sky: its map, or its splits, whose mean is the sky. For polarisation each is a Stack."""

    name: str
    skies: tuple[Source, ...]
    to_unit: float = field(default=1.0, kw_only=True)  # from their unit to the run's

    @property
    def nside(self) -> int:
        return self.skies[0].nside

    @property
    def has_splits(self) -> bool:
        return len(self.skies) > 1

    @property
    def is_resampled(self) -> bool:
        """Whether it is CAR, or in another frame. Then `skies` read only the nearest pixels."""
        return isinstance(self.skies[0], Rotated) or bool(grid_of(self.skies[0]))

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(sky.dtype for sky in self.skies))

    @property
    def sources(self) -> tuple[Source, ...]:
        return single_maps(self.skies)


@dataclass(frozen=True)
class ChannelMaps(SkyMaps):
    """With its noise and masks. Data stay in their own unit throughout; the mixing matrix converts.

    `noise_scale` is a variance in that unit squared: the mean of a pixel's, if there is no noise map or
    that is only a `pattern`; and else that of one unit of the map. For polarisation `noise` may be a Stack.
    """

    noise: Source | None
    noise_form: NoiseForm
    noise_scale: float
    is_pattern: bool
    masks: tuple[Source, ...]
    native_masks: tuple[Source, ...] = ()  # if it is resampled: the channel's own, in its own frame

    @property
    def sources(self) -> tuple[Source, ...]:
        return single_maps([*self.skies, *([self.noise] if self.noise else []), *self.masks])

    @property
    def is_uneven(self) -> bool:
        return self.noise_form != "uniform"


@dataclass(frozen=True)
class ChannelInput:
    """A channel's maps, which are transformed only up to l = `top`."""

    maps: SkyMaps
    top: int
    offsets: tuple[float, ...] = field(default=(), kw_only=True)  # known: monopole, then dipole x, y, z
    single: bool = field(default=False, kw_only=True)  # its FFTs may be in single precision, even for a model
    angle: float = field(default=0.0, kw_only=True)  # in radians, by which its polarisation was found turned

    @property
    def name(self) -> str:
        return self.maps.name

    @property
    def nside(self) -> int:
        return self.maps.nside


@dataclass(frozen=True)
class ChannelModel(ChannelInput):
    """`window` (l) is beam x pixel window. `noise_transfer` (l) multiplies the white noise's power, and
    is infinite where the channel has no weight."""

    maps: ChannelMaps
    unit: Unit
    band: Band
    fwhm_arcmin: float
    smoothed: bool
    states_noise: bool  # or leaves its level to the splits
    window: np.ndarray
    noise_transfer: np.ndarray
    gain: float = 1.0  # a large one, which the other channels showed. The job's mixing matrix holds it

    @property
    def is_left_out(self) -> bool:
        return not self.window.any()

    @property
    def frequency_ghz(self) -> float:
        return self.band.centre_ghz


class FieldLabel(Protocol):
    """What a map's header says of a field."""

    @property
    def name(self) -> str: ...

    @property
    def unit(self) -> str: ...

    @property
    def reference_ghz(self) -> float | None: ...


@dataclass(frozen=True, kw_only=True)
class Setup:
    """How maps become fields: for intensity, or with `spin` 2 for polarisation. A run has one or both."""

    spin: int
    lmax: int
    channels: tuple[ChannelInput, ...]
    fields: tuple[FieldLabel, ...]
    local: tuple[int, ...]  # the fields that are cleaned locally
    local_priors: bool = False  # the other fields are solved under local priors, and not mode by mode
    variance_from_splits: frozenset[str]  # the names of the channels whose splits give their noise's pattern
    is_cut: bool = False  # the `shared` channels miss some of the sky. Known once the maps have been scanned
    coverage: Coverage = field(default_factory=Coverage)  # likewise
    smooth_fill: bool
    subtract: str
    method: str
    per_mode_weights: bool
    coupled_iterations: int
    coupled_tolerance: float
    coupled_from_filled: bool = True  # a run that began from zeros in its cut is applied so too
    coupled_least_say: float = LEAST_SAY  # likewise
    unbiased: bool
    nside: int
    fwhm_arcmin: float
    output_window: np.ndarray  # (l)
    frame: str
    resampling: Resampling
    car: CarTemplate | None = None  # on whose grid the maps are also written
    mapped: frozenset[str]  # the names of the fields that are made into maps

    @property
    def channel_names(self) -> list[str]:
        return [channel.name for channel in self.channels]

    @property
    def field_names(self) -> list[str]:
        return [own.name for own in self.fields]

    @property
    def local_names(self) -> list[str]:
        return [self.fields[row].name for row in self.local]

    @property
    def has_model(self) -> bool:
        """Whether any field is left for the per-mode solve."""
        return len(self.local) < len(self.fields) and not self.local_priors

    @property
    def under_priors(self) -> tuple[int, ...]:
        """The fields that are solved under local priors."""
        return tuple(row for row in range(len(self.fields)) if self.local_priors and row not in self.local)

    @property
    def in_needlets(self) -> bool:
        """Whether any field is made from maps in bands of l."""
        return bool(self.local) or self.local_priors

    @property
    def has_bands(self) -> bool:
        """Whether the channels are made into maps in bands of l."""
        return self.in_needlets

    @property
    def has_regions(self) -> bool:
        """Whether the channels have different footprints, and each keeps its own."""
        return bool(self.coverage.groups)

    @property
    def shared(self) -> list[int]:
        """The channels whose cross-spectra are measured, on the sky that they all see."""
        return list(self.coverage.shared or range(len(self.channels)))

    @property
    def is_shared(self) -> np.ndarray:
        """(channel)."""
        return np.isin(np.arange(len(self.channels)), self.shared)

    @property
    def unguided(self) -> list[int]:
        """The channels whose alm need no wider survey's."""
        return [number for number in range(len(self.channels)) if not self.coverage.is_guided(number)]

    @property
    def has_splits(self) -> bool:
        return any(channel.maps.has_splits for channel in self.channels)

    @property
    def has_means(self) -> bool:
        """Whether each map's mean is set aside before it is transformed. Q and U have none."""
        return not self.spin and (self.is_cut or self.in_needlets or self.has_regions)

    @property
    def is_filled(self) -> bool:
        return self.is_cut and self.smooth_fill

    @property
    def resampled(self) -> list[tuple[SkyMaps, int]]:
        """The maps that change their grid or their frame, each with the highest l that is carried."""
        maps = (channel.maps for channel in self.channels if channel.maps.is_resampled)
        return [(own, self.resampling.top(own.nside, grid_of(own.skies[0]))) for own in maps]

    @property
    def input_nsides(self) -> list[int]:
        return sorted({channel.nside for channel in self.channels})

    @property
    def largest_nside(self) -> int:
        return max(self.nside, *self.input_nsides)

    @property
    def map_dtype(self) -> np.dtype:
        """Maps come out as precise as they went in."""
        return np.result_type(*(channel.maps.dtype for channel in self.channels))

    @property
    def single(self) -> bool:
        """Whether transforms are all in single precision. A model's weights can amplify its rounding."""
        return not self.has_model and self.map_dtype == np.float32


@dataclass(frozen=True, kw_only=True)
class Job(Setup):
    """With what is fitted, and how."""

    channels: tuple[ChannelModel, ...]
    fields: tuple[Field, ...]
    scans: dict[str, Summary] = field(default_factory=dict)  # of each channel's maps, by its name
    suffix: str  # on the names of fitted values and parameter maps, if intensity's have taken those
    residual_nside: int
    mixing: np.ndarray  # (channel, field)
    cmb_mixing: np.ndarray  # (channel), whether or not the CMB is a field
    given_prior: np.ndarray  # (part, l, field, field); 0 in `blocks`
    blocks: tuple[Block, ...]
    cut_sky_blocks: tuple[Block, ...]  # fitted afresh for the spectra, if the sky is cut
    fitted_parameters: tuple[tuple[str, str], ...]  # component and parameter
    fit_gains: bool
    doubts_gains: bool  # the user asked for that fit
    needs_gains: bool = False  # the table of agreement has shown one to be off
    mends_channels: bool  # one that disagrees with the rest gets a gain, or is left out
    fit_angles: bool  # in intensity's job too, as the two share their stages
    deprojected: dict[str, Deprojection]  # by the name of a local field
    doubts: dict[str, dict[str, float]] = field(default_factory=dict)  # those given, by component
    peaks: tuple[int, ...] | None  # of the local bands; None: from the data
    zones: int
    alpha: float | None  # None: from the evidence
    spectra: SpectraRequest | None = None
    tensors: TensorRequest | None = None  # only polarisation's job has one

    @property
    def has_bands(self) -> bool:
        return super().has_bands or self.fit_gains

    @property
    def largest_nside(self) -> int:
        return max(super().largest_nside, self.residual_nside)

    @property
    def mapped_moments(self) -> list[Field]:
        """The first moments that give a parameter's map, as their amplitude has a map too."""
        return [f for f in self.fields if f.order == 1 and {f.name, f.component} <= self.mapped]

    @property
    def doubted_moments(self) -> tuple[Field, ...]:
        """The first moments that local priors solve for, to make maps of the Galaxy's parameters."""
        fields = (self.fields[row] for row in self.under_priors)
        return tuple(
            replace(own, parameter=key, order=1)
            for own in fields
            for key, size in (own.law.doubts | self.doubts.get(own.name, {})).items()
            if size and key in _MAPPED_PARAMETERS and not own.law.is_isotropic
        )

    @property
    def mapped_parameters(self) -> list[Field]:
        """A first moment for each parameter that has a map."""
        return self.mapped_moments + [own for own in self.doubted_moments if own.component in self.mapped]

    @property
    def analysed(self) -> list[int]:
        """The channels whose spectra the bandpowers or r need. The analysis mask is where they all see."""
        if self.tensors or (self.spectra and self.spectra.of_channels):
            return list(range(len(self.channels)))
        return self.shared if self.spectra and self.has_model else []

    @property
    def alpha_of_knee(self) -> float | None:
        """That of local priors, whose powers already maximise the evidence. None is the Wiener limit."""
        return (self.alpha or GAUSSIAN_ALPHA) if self.method == "mem" else None

    @property
    def split(self) -> np.ndarray:
        """(channel): which have splits."""
        return np.array([channel.maps.has_splits for channel in self.channels])

    @property
    def windows(self) -> np.ndarray:
        """(l, channel)."""
        return np.stack([channel.window for channel in self.channels], axis=1)

    @property
    def residual_top(self) -> int:
        """The highest multipole in the residual maps."""
        return highest_multipole(self.residual_nside, self.lmax)
