"""The description of a run. The run file's keys and these objects' arguments are the same."""

from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, AliasChoices, BeforeValidator, Field, PlainValidator, model_validator

from daskmem.base.errors import InputError
from daskmem.io.maps.healpix_header import MAX_NSIDE
from daskmem.run.polarisation_keys import (
    Beta,
    ChannelPolarisation,
    ComponentPolarisation,
    Doubts,
    Kelvin,
    KneeEll,
    KneeSlope,
    Orders,
)
from daskmem.run.schema import Model, suggestion
from daskmem.run.values import (
    Amount,
    Bandpass,
    Beam,
    Convention,
    Count,
    Covariance,
    Frame,
    Frequency,
    Level,
    Masks,
    Name,
    Nside,
    Number,
    Ordering,
    Spectrum,
    Splits,
    StokesMap,
    Template,
    Transfer,
    UnitName,
    Width,
    flag_or_table,
    in_unit,
    not_a_flag,
)
from daskmem.sky.quantities import number_in

MAX_ENTRIES = 100  # channels, and components
NOISE_LEVELS = ("variance", "inverse_variance", "depth", "sigma0")
_LOCAL_KINDS = ("cmb", "tsz")
_PARAMETER_KEYS = {
    "cmb": (),
    "ksz": (),
    "tsz": ("temperature_kev",),
    "synchrotron": ("beta", "curvature", "reference_ghz"),
    "freefree": ("beta", "reference_ghz"),
    "dust": ("beta", "temperature_k", "reference_ghz"),
    "dust_fds": ("temperature_k", "reference_ghz"),
    "spinning_dust": ("peak_ghz", "width", "reference_ghz"),
    "co": ("lines_ghz", "ratios", "responses"),
    "line": ("lines_ghz", "ratios", "responses"),
    "cib": ("beta", "temperature_k", "reference_ghz"),
    "radio": ("beta", "reference_ghz"),
    "table": ("file", "column", "unit", "reference_ghz"),
}


def _known_kind(kind: str) -> str:
    if kind not in _PARAMETER_KEYS:
        raise InputError(f"{kind!r} is not known; {suggestion(kind, list(_PARAMETER_KEYS))}")
    return kind


def _alpha(value: Any) -> Any:
    if (value := not_a_flag(number_in("", value))) != "evidence" and not (
        isinstance(value, int | float) and 1e-30 < value < 1e30
    ):
        raise InputError(f'should be "evidence" or a positive number, not {value!r}')
    return value


def _lensing(value: Any) -> Any:
    if (value := not_a_flag(number_in("", value))) != "fit" and not (
        isinstance(value, Real) and 0 <= float(value) <= 100
    ):
        raise InputError(f'should be "fit" or an amplitude from 0 to 100, not {value!r}')
    return value if value == "fit" else float(value)


def _laws(value: Any) -> Any:
    """A kind alone stands for its law with the default parameters."""
    if not isinstance(value, list | tuple):
        raise InputError('should be a list, such as ["cmb", { kind = "cib", expand = { beta = 1 } }]')
    return tuple({"kind": item} if isinstance(item, str) else item for item in value)


class Channel(Model):
    """One frequency map with its band, beam and noise. See docs/run-file.md.

    Maps are files, or NumPy or Dask arrays (pixel) or (stokes, pixel), in RING order unless `ordering` says
    otherwise. `beam` may be an array b_l from l = 0,
    and `bandpass` an array (row, 2) of GHz and transmission.
    """

    name: Name
    map: StokesMap = None
    splits: Splits = None
    unit: UnitName | None = None
    frequency_ghz: Frequency
    bandpass: Bandpass = None
    fwhm_arcmin: Width | None = None
    beam: Beam = None
    transfer: Transfer = None
    smoothed_to_arcmin: Width | None = None
    variance: StokesMap = None
    inverse_variance: StokesMap = None
    depth: Level | None = None
    depth_p: Level | None = None
    sigma0: Level | None = None
    hits: StokesMap = None
    knee_ell: KneeEll | None = None
    knee_slope: KneeSlope | None = None
    noise_spectrum: Spectrum = None
    mask: Masks = None
    ordering: Ordering | None = None
    polarisation: Annotated[Any, flag_or_table(ChannelPolarisation)] = None

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        for_q_and_u = self.depth_p is not None or isinstance(self.polarisation, ChannelPolarisation)
        problems, is_measured = [], self.splits is not None or self.noise_spectrum is not None or for_q_and_u
        for keys, least in (
            (("map", "splits"), 1),
            (("fwhm_arcmin", "beam"), 1),
            (NOISE_LEVELS, 0 if is_measured else 1),
        ):
            if not least <= len(given := self._given(*keys)) <= 1:
                problems.append(
                    f"give exactly one of {', '.join(keys)}; it has {' and '.join(given) or 'none'}"
                )
        if self.hits is not None and (
            self._given("variance", "inverse_variance") or not (is_measured or self._given("depth", "sigma0"))
        ):
            problems.append("hits only shapes a depth or a sigma0; give one with it, or leave hits out")
        if len(knee := self._given("knee_ell", "knee_slope")) == 1:
            problems.append(f"give both knee_ell and knee_slope; it has only {knee[0]}")
        elif knee and not (for_q_and_u or self._given(*NOISE_LEVELS, "noise_spectrum")):
            problems.append("a knee needs the white noise's level too; or leave it to the splits")
        if self.noise_spectrum is not None and (others := self._given("depth", "sigma0", "knee_ell")):
            problems.append(
                f"noise_spectrum gives the noise's level and shape; leave out {' and '.join(others)}"
            )
        if self.sigma0 is not None and self.hits is None:
            problems.append('sigma0 needs hits, such as { file = ..., column = "N_OBS" }')
        if problems:
            raise InputError(*problems)
        return self

    def _given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) is not None]


class Component(Model):
    """One source of emission. See docs/run-file.md.

    `spectrum` may be an array C_l from l = 0, in the square of the component's unit.
    """

    kind: Annotated[str, AfterValidator(_known_kind)]
    name: Name | None = None
    local: bool = False
    deproject: Annotated[tuple["Component", ...], BeforeValidator(_laws)] = ()
    beta: Beta | None = None
    temperature_k: Kelvin | None = None
    temperature_kev: Annotated[float, in_unit("keV"), Field(ge=0, le=50)] | None = None
    curvature: Annotated[Number, Field(ge=-1, le=1)] | None = None
    peak_ghz: Annotated[Frequency, Field(ge=1, le=1000)] | None = None
    width: Annotated[Number, Field(ge=0.1, le=3)] | None = None
    lines_ghz: tuple[Frequency, ...] | None = None
    ratios: tuple[Number, ...] | None = None
    responses: dict[str, Amount] | None = None
    reference_ghz: Frequency | None = None
    fit: tuple[str, ...] = ()
    expand: Orders = Field(default_factory=dict)
    doubt: Doubts = Field(default_factory=dict)
    spectrum: Spectrum = None
    file: Path | None = None
    column: str | int | None = None
    unit: UnitName | None = None
    polarisation: Annotated[Any, flag_or_table(ComponentPolarisation)] = None

    @model_validator(mode="after")
    def _keys_suit_kind(self) -> Self:
        own = _PARAMETER_KEYS[self.kind]
        foreign = sorted({key for keys in _PARAMETER_KEYS.values() for key in keys} - set(own))
        problems = [
            f"{key} does not apply to kind {self.kind!r}, which takes {', '.join(own) or 'no parameters'}"
            for key in foreign
            if getattr(self, key) is not None
        ]
        if self.local and self.kind not in _LOCAL_KINDS:
            problems.append(
                f"only {' and '.join(_LOCAL_KINDS)} can be local: their spectra are the same everywhere"
            )
        elif self.local and (self.spectrum is not None or any(self.expand.values()) or self.fit):
            problems.append(
                "a local component has no prior and no expansion; leave out spectrum, expand and fit"
            )
        if self.deproject and not self.local:
            problems.append(
                "deproject is for a local field; set local = true, or list those laws as components"
            )
        if any(
            own.local
            or own.fit
            or own.doubt
            or own.spectrum is not None
            or isinstance(own.polarisation, Model)
            for own in self.deproject
        ):
            problems.append(
                "deproject: a law takes its parameters and `expand`, "
                "and no fit, doubt, prior or table for Q and U"
            )
        if self.kind == "line" and not (self.lines_ghz or self.responses):
            problems.append("a line needs lines_ghz, or each channel's responses")
        if self.kind == "table" and not (self.file and self.unit):
            problems.append('a table needs file, and the unit of its values, such as unit = "K_RJ"')
        if problems:
            raise InputError(*problems)
        return self


class Prior(Model):
    """A fixed covariance C_l (l, field, field) of the named `fields`, from l = 0, in their units.

    `covariance` is an array or a .npy file. The other fields are uncorrelated with these.
    """

    fields: tuple[str, ...]
    covariance: Covariance


class Output(Model):
    """Which maps are made, and how. By default all, as sharp as the sharpest channel on the largest grid."""

    fwhm_arcmin: Width | None = None
    nside: Nside | None = None
    residual_nside: Nside | None = None
    unbiased: bool = False
    fields: tuple[str, ...] | None = None
    car: Template = None


class Solver(Model):
    """How the fields are found. See docs/method.md, and docs/foregrounds.md for local `priors`."""

    method: Literal["mem", "wiener"] = "mem"
    priors: Literal["global", "local"] = "global"
    alpha: Annotated[float | Literal["evidence"], PlainValidator(_alpha)] = "evidence"
    weights: Literal["per-mode", "isotropic"] = "per-mode"
    coupled_iterations: Annotated[Count, Field(ge=0)] = 0
    coupled_tolerance: Annotated[Number, Field(ge=0, lt=1)] = 1e-10


class Local(Model):
    """The cells in which local components are cleaned. By default they follow from the data and lmax."""

    bands: tuple[Annotated[Count, Field(ge=0)], ...] | None = None
    zones: Annotated[Count, Field(ge=1, le=20)] | None = None

    @model_validator(mode="after")
    def _bands_rise(self) -> Self:
        if self.bands is not None and not (
            0 < len(self.bands) <= 60 and list(self.bands) == sorted(set(self.bands))
        ):
            raise InputError("bands should be 1 to 60 rising multipoles, at which the bands peak")
        return self


class Spectra(Model):
    """Asks for bandpowers, with their windows and covariance. See docs/bandpowers.md.

    `bins` are the bands' edges; each has its left edge, not its right. `mask` is where they are measured,
    and may be apodised. With `channels`, the cross-spectra of all channels are measured too.
    """

    bins: tuple[Annotated[Count, Field(ge=2)], ...] | None = None
    mask: Masks = None
    channels: bool = False

    @model_validator(mode="after")
    def _bins_rise(self) -> Self:
        if self.bins is not None and not (len(self.bins) > 1 and list(self.bins) == sorted(set(self.bins))):
            raise InputError("bins should be two or more rising multipoles, the edges of the bands")
        return self


class Tensors(Model):
    """Asks for the ratio r of tensors to scalars, from B between `lmin` and `lmax`. See docs/tensors.md.

    `lensing` is the amplitude of lensing's BB, or "fit". `lensing_spectrum` and `tensor_spectrum` (for r = 1)
    replace the BB of `theory_spectrum`. They are files, or arrays C_l from l = 0 in uK_CMB^2.
    """

    lmin: Annotated[Count, Field(ge=2)] = 2
    lmax: Annotated[Count, Field(ge=3)] | None = None
    lensing: Annotated[float | Literal["fit"], PlainValidator(_lensing)] = 1.0
    lensing_spectrum: Spectrum = None
    tensor_spectrum: Spectrum = None


class Run(Model):
    """Everything that decides the result of a separation. See docs/run-file.md."""

    lmax: Annotated[Count, Field(ge=2, le=3 * MAX_NSIDE)]
    channels: tuple[Channel, ...] = Field(validation_alias=AliasChoices("channel", "channels"))
    components: tuple[Component, ...] = Field((), validation_alias=AliasChoices("component", "components"))
    stokes: Literal["I", "QU", "IQU"] = "I"
    convention: Convention | None = None
    coverage: Literal["common", "each"] = "common"
    mask: Masks = None
    mask_p: Masks = None
    ordering: Ordering | None = None
    pixel_window: bool = True
    subtract: Literal["none", "monopole", "dipole"] = "none"
    frame: Frame | None = None
    fill: Literal["zero", "smooth"] | None = None
    calibration: Literal["given", "fit"] | None = None
    angles: Literal["given", "fit"] | None = None
    local: Local = Field(default_factory=Local)
    output: Output = Field(default_factory=Output)
    solver: Solver = Field(default_factory=Solver)
    prior: Prior | None = None
    spectra: Spectra | None = None
    tensors: Tensors | None = None
    truth: Path | None = None

    @model_validator(mode="after")
    def _counts(self) -> Self:
        for section, entries, least in (("channel", self.channels, 1), ("component", self.components, 0)):
            if not least <= len(entries) <= MAX_ENTRIES:
                raise InputError(
                    f"a run needs {least} to {MAX_ENTRIES} [[{section}]] tables, not {len(entries)}"
                )
        return self
