"""The keys of the run file's single tables, such as [output] and [solver]."""

from numbers import Real
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from daskmem.base.errors import InputError
from daskmem.run.schema import Model
from daskmem.run.values import (
    Count,
    Covariance,
    Masks,
    Nside,
    Number,
    Spectrum,
    Template,
    Width,
    not_a_flag,
)
from daskmem.sky.quantities import number_in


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


class Prior(Model):
    """A fixed covariance between some fields, for the per-mode solve. In a run file it is `[prior]`.

    Parameters
    ----------
    fields : list of str
        Their names. All other fields are taken as uncorrelated with these.
    covariance : array or path
        C_l (l, field, field) from l = 0, in the fields' units. A file is in NumPy's .npy format.
    """

    fields: tuple[str, ...]
    covariance: Covariance


class Output(Model):
    """Which maps are made, and at what resolution. In a run file it is `[output]`.

    Parameters
    ----------
    fwhm_arcmin : float, optional
        The Gaussian beam of the maps. The default is the sharpest channel's, unless that sees only a patch.
    nside : int, optional
        The default is the largest input's.
    residual_nside : int, optional
        That of the channels' residual maps. The default is 128, or the input's if that is less.
    unbiased : bool, default False
        Give the per-mode maps a response of 1, where the prior would shrink them. They are then noisier.
    fields : list of str, optional
        The fields and parameters that become maps. The default is all. The others keep their alm and spectra.
    car : file, optional
        A CAR map. The fields are also written on its grid and in its frame, as maps/<field>_car.fits.
    """

    fwhm_arcmin: Width | None = None
    nside: Nside | None = None
    residual_nside: Nside | None = None
    unbiased: bool = False
    fields: tuple[str, ...] | None = None
    car: Template = None


class Solver(Model):
    """How the components that are not local are found. In a run file it is `[solver]`.

    Parameters
    ----------
    method : {"mem", "wiener"}, default "mem"
        Maximum entropy, or the Wiener filter. Only the second is linear in the data.
    priors : {"global", "local"}, default "global"
        One prior for the whole sky, with each mode solved on its own; or priors that vary over the sky, which
        give far better maps of the Galaxy.
    alpha : float or "evidence", default "evidence"
        The weight of the entropy. By default the Bayesian evidence chooses it. For the Wiener filter and for
        local priors the default is 4.
    weights : {"per-mode", "isotropic"}, default "per-mode"
        Weigh each (l, m) by the noise that it sees, or all m alike, by one over the noise power.
    coupled_iterations : int, default 0
        The most steps of a refinement that allows for the coupling between modes, which cuts and uneven noise
        cause.
    coupled_tolerance : float, default 1e-10
        That refinement stops once its gradient has fallen by this factor.
    """

    method: Literal["mem", "wiener"] = "mem"
    priors: Literal["global", "local"] = "global"
    alpha: Annotated[float | Literal["evidence"], PlainValidator(_alpha)] = "evidence"
    weights: Literal["per-mode", "isotropic"] = "per-mode"
    coupled_iterations: Annotated[Count, Field(ge=0)] = 0
    coupled_tolerance: Annotated[Number, Field(ge=0, lt=1)] = 1e-10


class Local(Model):
    """The bands and zones of the needlet ILC. In a run file it is `[local]`. Few runs need it.

    Parameters
    ----------
    bands : list of int, optional
        The rising multipoles at which the needlets peak, besides l = 0. By default they follow from the
        beams.
    zones : int, optional
        The number of classes of foreground brightness, from 1 to 20. The default is 5, and 8 for
        polarisation.
    """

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
    """Asks for bandpowers, with their windows and covariance. In a run file it is `[spectra]`.

    Parameters
    ----------
    bins : list of int, optional
        The bands' edges. A band includes its left edge, and not its right. The default bands widen with l.
    mask : file, array or list, optional
        Where the spectra are measured. It may be apodised. The cleaning still sees all the data.
    channels : bool, default False
        Also measure the cross-spectra of all the channels.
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
    """Asks for r, the ratio of tensors to scalars. In a run file it is `[tensors]`.

    r is fitted to the B cross-spectra of all channels, with the foregrounds integrated out.

    Parameters
    ----------
    lmin : int, default 2
        For a ground survey, give the lowest l that its filtering leaves whole.
    lmax : int, optional
        The default is 120, or less if the run's lmax or 2 nside is less.
    lensing : float or "fit", default 1
        The amplitude of lensing's BB.
    lensing_spectrum : file or array, optional
        Your own BB of lensing, as C_l from l = 0 in uK_CMB^2. The default is that of `theory_spectrum`.
    tensor_spectrum : file or array, optional
        The same for tensors with r = 1.
    """

    lmin: Annotated[Count, Field(ge=2)] = 2
    lmax: Annotated[Count, Field(ge=3)] | None = None
    lensing: Annotated[float | Literal["fit"], PlainValidator(_lensing)] = 1.0
    lensing_spectrum: Spectrum = None
    tensor_spectrum: Spectrum = None
