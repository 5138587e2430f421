"""The keys of a channel and of a component that may be otherwise for polarisation."""

from typing import Annotated

from pydantic import Field

from daskmem.run.schema import Model
from daskmem.run.values import (
    Beam,
    Convention,
    Count,
    Level,
    Number,
    Spectra,
    Spectrum,
    StokesMap,
    Transfer,
    in_unit,
)

MAX_ORDER = 12

KneeEll = Annotated[Number, Field(gt=0, le=1e6)]
KneeSlope = Annotated[Number, Field(ge=-8, lt=0)]
Beta = Annotated[Number, Field(ge=-10, le=10)]
Kelvin = Annotated[float, in_unit("K"), Field(ge=1, le=1e4)]
Orders = dict[str, Annotated[Count, Field(ge=0, le=MAX_ORDER)]]
Doubts = dict[str, Annotated[Number, Field(ge=0)]]


class ChannelPolarisation(Model):
    variance: StokesMap = None
    inverse_variance: StokesMap = None
    sigma0: Level | None = None
    hits: StokesMap = None
    knee_ell: KneeEll | None = None
    knee_slope: KneeSlope | None = None
    noise_spectrum: Spectrum = None
    beam: Beam = None
    transfer: Transfer = None
    convention: Convention | None = None


class ComponentPolarisation(Model):
    beta: Beta | None = None
    temperature_k: Kelvin | None = None
    fit: tuple[str, ...] | None = None
    expand: Orders | None = None
    doubt: Doubts | None = None
    spectrum: Spectra = None  # EE and BB
