"""The keys of a [[channel]]."""

from typing import Annotated, Any, Self

from pydantic import model_validator

from daskmem.base.errors import InputError
from daskmem.run.polarisation_keys import (
    ChannelPolarisation,
    KneeEll,
    KneeSlope,
)
from daskmem.run.schema import Model
from daskmem.run.values import (
    Bandpass,
    Beam,
    Frequency,
    Level,
    Masks,
    Name,
    Ordering,
    Spectrum,
    Splits,
    StokesMap,
    Transfer,
    UnitName,
    Width,
    flag_or_table,
)

NOISE_LEVELS = ("variance", "inverse_variance", "depth", "sigma0")


class Channel(Model):
    """One observed map, with its frequency, beam and noise. In a run file it is a `[[channel]]` table.

    A channel needs a `name`, a `frequency_ghz`, a `map` or `splits`, a `fwhm_arcmin` or a `beam`, and one
    description of its noise.

    Any map may be a HEALPix or CAR FITS file, or a NumPy or Dask array. A dict such as `{"file": "sky.fits",
    "column": "I_STOKES"}` picks a column. An array has the shape (pixel) or (stokes, pixel). An astropy
    Quantity may stand for any array or number.

    Parameters
    ----------
    name : str
        A label of up to 60 bytes, which is also used in file names.
    map : file or array, optional
        The sky. Pixels that are NaN or `healpy.UNSEEN` are cut.
    splits : list, optional
        In place of `map`: 2 to 16 maps of the same sky with independent noise. Their mean is the map, and
        their difference measures its noise.
    unit : str, optional
        Such as "uK_CMB", "K_RJ" or "MJy/sr". It is needed unless the file's header or a Quantity states it.
    frequency_ghz : float
        The channel's frequency. With a `bandpass`, it is the one at which flux densities are quoted.
    bandpass : file or array, optional
        Rows of frequency in GHz and transmission. Without it, the channel sees one frequency.
    fwhm_arcmin : float, optional
        The width of a Gaussian beam.
    beam : file or array, optional
        In place of `fwhm_arcmin`: b_l from l = 0, without the pixel window. A list of files stands for their
        mean.
    transfer : file or array, optional
        The factor, by l from 0, by which filtering has multiplied the sky's alm. The channel has no weight
        where that is below 0.1.
    smoothed_to_arcmin : float, optional
        The Gaussian beam to which the map, with its noise, was brought after observation. The beam and noise
        keys describe the map before that.
    variance : file or array, optional
        The white noise's variance in each pixel, in the square of the map's unit.
    inverse_variance : file or array, optional
        In place of `variance`: one over it.
    depth : str, optional
        In place of `variance`: a white noise level, such as "77 uK_CMB arcmin".
    depth_p : str, optional
        The same for each of Q and U.
    sigma0 : str, optional
        In place of `variance`: the noise of one hit, such as "1.429 mK_CMB". It needs `hits`.
    hits : file or array, optional
        The number of observations in each pixel. The variance is proportional to one over it.
    knee_ell : float, optional
        The l below which the noise rises. Its power is the white level times 1 + (l / knee_ell)^knee_slope.
    knee_slope : float, optional
        The exponent in that formula, which is negative.
    noise_spectrum : file or array, optional
        In place of a level and a knee: N_l from l = 0. A noise map beside it gives only the pattern on the
        sky.
    mask : file, array or list, optional
        Cuts this channel wherever it is 0, and all the others too unless the run's `coverage` is "each".
    ordering : {"RING", "NESTED"}, optional
        That of this channel's arrays, and of files whose header has none. The default is the run's.
    polarisation : bool or dict, optional
        False keeps the channel out of polarisation. A dict has keys that hold for Q and U only: `variance`,
        `inverse_variance`, `sigma0`, `hits`, `knee_ell`, `knee_slope`, `noise_spectrum`, `beam`, `transfer`
        and `convention`.

    Examples
    --------
    >>> import numpy as np
    >>> import daskmem
    >>> channel = daskmem.Channel(
    ...     name="143",
    ...     map=np.zeros(12 * 64**2),
    ...     unit="uK_CMB",
    ...     frequency_ghz=143,
    ...     fwhm_arcmin=7.2,
    ...     depth="33 uK_CMB arcmin",
    ... )
    >>> channel.replace(fwhm_arcmin=10).fwhm_arcmin
    10.0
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
