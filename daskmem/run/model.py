"""The description of a run. The run file's keys and these objects' arguments are the same."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AliasChoices, Field, model_validator

from daskmem.base.errors import InputError
from daskmem.io.maps.healpix_header import MAX_NSIDE
from daskmem.run.channel_keys import Channel
from daskmem.run.component_keys import Component
from daskmem.run.schema import Model
from daskmem.run.table_keys import Local, Output, Prior, Solver, Spectra, Tensors
from daskmem.run.values import (
    Convention,
    Count,
    Frame,
    Masks,
    Ordering,
)

MAX_ENTRIES = 100  # channels, and components


class Run(Model):
    """Everything that decides the result of a separation. A run file has the same keys.

    A run cannot be changed; `replace` makes a changed copy. A dict may stand for any of the objects in it.

    Parameters
    ----------
    lmax : int
        The highest multipole. It is at most 3 nside - 1 of the finest map, and 2 nside is usual.
    channels : list of Channel
        The observed maps.
    components : list of Component, optional
        What to find. With none, the run cleans the CMB by a needlet ILC.
    stokes : {"I", "QU", "IQU"}, default "I"
        The Stokes parameters to separate.
    convention : {"COSMO", "IAU"}, optional
        The sign of U in arrays, and in files that do not state it. The default is HEALPix's, "COSMO".
    coverage : {"common", "each"}, default "common"
        Use only the sky that all channels see, or each channel wherever it has data.
    mask : file, array or list, optional
        Cuts every channel wherever it is 0. An entry such as `{"catalogue": "sources.fits", "radius_arcmin":
        30}` cuts discs.
    mask_p : file, array or list, optional
        Takes the place of `mask` for Q and U.
    ordering : {"RING", "NESTED"}, optional
        That of arrays, and of files whose header has none. Arrays are RING by default.
    pixel_window : bool, default True
        Whether the input maps carry the window of their pixels. The output maps then do too.
    subtract : {"none", "monopole", "dipole"}, default "none"
        What to fit and take out of each channel first. This biases the maps of spectral parameters.
    frame : {"G", "C", "E"}, optional
        Galactic, equatorial or ecliptic. Channels that state another frame are rotated to it.
    fill : {"smooth", "zero"}, optional
        What stands in a cut during the transforms. The default is "smooth" if anything is local.
    calibration : {"fit", "given"}, optional
        "fit" always fits the channels' relative gains. "given" never does, and keeps even a channel that
        disagrees with the rest. By default small gains are fitted if a component is local.
    angles : {"fit", "given"}, optional
        "fit" measures the channels' polarisation angles against each other, and corrects them.
    local : Local, optional
        The bands and zones of the needlet ILC.
    output : Output, optional
        Which maps are made, and at what resolution.
    solver : Solver, optional
        How the components that are not local are found.
    prior : Prior, optional
        A fixed covariance between some fields.
    spectra : Spectra, optional
        Asks for bandpowers.
    tensors : Tensors, optional
        Asks for r.
    truth : path, optional
        A folder of true maps and spectra, <field>.fits and <field>.txt, for the report to compare with.
    """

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
