"""A channel's noise as the run states it: its level, its pattern on the sky, and its colour."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskmem.base.errors import Findings, InputError
from daskmem.io.maps.sources import FileSource, Source, single_maps
from daskmem.kernels.sphere.rings import highest_multipole, pixel_area
from daskmem.run.channel_keys import Channel
from daskmem.run.resolve.map_units import settle_unit
from daskmem.run.resolve.noise_spectra import noise_spectrum
from daskmem.run.values import stated_unit
from daskmem.sky.bands import Band
from daskmem.sky.noise import knee_shape
from daskmem.sky.units import Unit, parse_depth, parse_sigma0, recognise_unit
from daskmem.stages.job import NoiseForm


class Noise(NamedTuple):
    """The first three are as ChannelMaps defines them. `colour` (l) is the power over the white level."""

    form: NoiseForm
    scale: float
    is_pattern: bool
    colour: np.ndarray
    is_stated: bool = True


def noise_of(
    channel: Channel,
    unit: Unit,
    band: Band,
    nside: int,
    lmax: int,
    spin: int,
    source: Source | None,
    findings: Findings,
) -> Noise:
    if source and source.nside != nside:
        raise InputError(f"{source} has nside {source.nside}, but its sky map has {nside}; they must agree")
    colour, form, scale = knee_shape(lmax, channel.knee_ell, channel.knee_slope), None, 1.0
    if source and channel.hits is None:
        form, scale = _variance_map(channel, unit, band, source, findings)
    elif source and (found := recognise_unit(source.unit)) and found.power != -2:
        raise InputError(f"hits: {source} is in {found}, so it holds no hits; check `column`")
    shaped = form or ("hits" if source else "uniform")

    if channel.noise_spectrum is not None:
        with findings.about("noise_spectrum"):
            power = noise_spectrum(
                channel.noise_spectrum, unit, band, top := highest_multipole(nside, lmax), spin, findings
            )
            white = float(np.median(power[top - top // 10 :]))
            return Noise(
                shaped, white / pixel_area(nside), True, np.pad(power / white, (0, lmax - top), "edge")
            )
    if channel.sigma0 is not None:
        sigma0, own = parse_sigma0(channel.sigma0)
        return Noise("inverse variance", (sigma0 * band.conversion(own, unit)) ** 2, False, colour)
    if channel.depth is not None:
        depth, own = parse_depth(channel.depth)
        return Noise(shaped, (depth * band.conversion(own, unit)) ** 2 / pixel_area(nside), True, colour)
    if form:
        return Noise(form, scale, False, colour)
    return Noise("hits" if source else "splits", 1.0, True, colour, is_stated=False)


def _variance_map(
    channel: Channel, unit: Unit, band: Band, source: Source, findings: Findings
) -> tuple[NoiseForm, float]:
    given, power = (channel.variance, 2) if channel.variance is not None else (channel.inverse_variance, -2)
    key = "variance" if power == 2 else "inverse_variance"
    own = settle_unit(stated_unit(given), source.unit, source, findings)
    if own is None:
        own = replace(unit, power=power)
        if isinstance(single_maps([source])[0], FileSource):
            findings.notice(
                f"{key}: {source} states no unit, so it is taken as {own}; set its `unit` to be sure"
            )
    if own.power == 1 or (own.power, power) == (2, -2):
        raise InputError(
            f"{key}: {source} is in {own}, where {replace(own, power=power)} is needed; check `column`"
        )
    if own.kind == "temperature":
        if unit.kind == "flux":
            raise InputError(
                f"{key}: the unit {own} of {source} is ambiguous; set its `unit` to K_CMB or K_RJ squared"
            )
        findings.notice(f"{key}: {source} is in {own}, taken as {replace(own, kind=unit.kind)} like its map")
        own = replace(own, kind=unit.kind)
    if own.power != power:
        findings.notice(f"{key}: {source} is in {own}, so it is read as an inverse variance")
    return "variance" if own.power == 2 else "inverse variance", band.conversion(own, unit) ** 2
