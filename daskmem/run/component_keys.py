"""The keys of a [[component]]."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from daskmem.base.errors import InputError
from daskmem.run.polarisation_keys import (
    Beta,
    ComponentPolarisation,
    Doubts,
    Kelvin,
    Orders,
)
from daskmem.run.schema import Model, suggestion
from daskmem.run.values import (
    Amount,
    Frequency,
    Name,
    Number,
    Spectrum,
    UnitName,
    flag_or_table,
    in_unit,
)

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


def _laws(value: Any) -> Any:
    """A kind alone stands for its law with the default parameters."""
    if not isinstance(value, list | tuple):
        raise InputError('should be a list, such as ["cmb", { kind = "cib", expand = { beta = 1 } }]')
    return tuple({"kind": item} if isinstance(item, str) else item for item in value)


class Component(Model):
    """One source of emission, such as the CMB or thermal dust. In a run file it is a `[[component]]` table.

    Each kind takes only the parameters of its own frequency spectrum. docs/run-file.md lists them, with their
    defaults and the unit of each kind's map. Under local priors, `fit` and `expand` have no effect, and
    `spectrum` is refused.

    Parameters
    ----------
    kind : str
        "cmb", "ksz", "tsz", "synchrotron", "freefree", "dust", "dust_fds", "spinning_dust", "co", "line",
        "cib", "radio" or "table".
    name : str, optional
        The name of its map. The default is the kind.
    local : bool, default False
        Find it by a needlet ILC, with no model of the other components. Only "cmb" and "tsz" allow this.
    deproject : list, optional
        Kinds or components to which a local one must have no response at all, such as `["cmb", "cib"]`.
    beta : float, optional
        The spectral index. For a power law it is that of the Rayleigh-Jeans temperature.
    temperature_k : float, optional
        The temperature of dust or of the CIB.
    temperature_kev : float, optional
        The electrons' temperature, for the relativistic thermal SZ effect.
    curvature : float, optional
        Makes the synchrotron's index beta + curvature ln(frequency / reference).
    peak_ghz : float, optional
        The frequency at which the intensity of spinning dust peaks.
    width : float, optional
        The width of that peak, in ln(frequency).
    lines_ghz : list of float, optional
        The frequencies of emission lines.
    ratios : list of float, optional
        The relative brightness of those lines.
    responses : dict, optional
        What 1 K km/s of line emission reads as, by the channel's name, such as `{"100": "14.8 uK_CMB"}`. It
        takes the place of the bandpass.
    reference_ghz : float, optional
        The frequency at which its map is given.
    fit : list of str, optional
        Parameters to fit as one value for the whole sky, such as `["beta", "temperature"]`.
    expand : dict, optional
        Lets a parameter vary over the sky, by a Taylor expansion to the given order, as in `{"temperature":
        1}`. Each order is one more map to solve for.
    doubt : dict, optional
        For local priors: the rms of each parameter over the sky, and under "channel" that of a relative error
        in each channel. By default these are fitted.
    spectrum : file or array, optional
        A fixed prior C_l from l = 0, in the square of the map's unit. By default the prior is fitted.
    file : path, optional
        For a "table": rows of frequency in GHz and brightness.
    column : str or int, optional
        The column of that file which holds the brightness.
    unit : str, optional
        The unit of that column, such as "K_RJ".
    polarisation : bool or dict, optional
        Whether it is polarised. By default the CMB, synchrotron, dust and tables are. A dict has keys that
        hold for Q and U only: `beta`, `temperature_k`, `fit`, `expand`, `doubt` and `spectrum`.

    Examples
    --------
    >>> import daskmem
    >>> y = daskmem.Component(kind="tsz", local=True, deproject=["cib"])
    >>> dust = daskmem.Component(kind="dust", beta=1.53, expand={"temperature": 1})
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
