"""A channel's band, beam and noise."""

from dataclasses import dataclass

import numpy as np

from daskmem.errors import Findings, InputError
from daskmem.io.instrument_files import read_bandpass, read_beam
from daskmem.io.sources import Source
from daskmem.run.model import BandpassFile, BeamFile, Channel
from daskmem.run.resolve.map_units import map_unit, noise_of, open_map
from daskmem.sky.bands import Band
from daskmem.sky.beams import gaussian_beam, half_power_fwhm, pixel_window
from daskmem.sky.units import Unit
from daskmem.stages.job import ChannelMaps, ChannelModel

_MAP_KEYS = ("map", "variance", "inverse_variance", "hits", "mask")
_SMOOTHED_AWAY = 1e-3  # where smoothing leaves less than this, a map holds rounding and aliasing, not noise


@dataclass(frozen=True)
class ResolvedChannel:
    model: ChannelModel
    band: Band
    unit: Unit


def open_sources(channel: Channel, findings: Findings) -> dict[str, Source]:
    """By key: those of the channel's maps that can be opened."""
    sources: dict[str, Source] = {}
    for key in _MAP_KEYS:
        with findings.about(key):
            if (given := getattr(channel, key)) is not None:
                sources[key] = open_map(given)
    return sources


def resolve_channel(
    channel: Channel,
    sources: dict[str, Source],
    lmax: int,
    with_pixel_window: bool,
    run_mask: Source | None,
    findings: Findings,
) -> ResolvedChannel | None:
    """None if there are problems. Each part is tried, so that all of them are found."""
    known = len(findings.problems)
    with findings.about("map"):
        if "map" in sources:
            unit = map_unit(channel, sources["map"], findings)
    with findings.about("bandpass"):
        band = _band(channel, findings)
    with findings.about("beam"):
        beam = _beam(channel, lmax, findings)
    unopened = [key for key in _MAP_KEYS if getattr(channel, key) is not None and key not in sources]
    if unopened or len(findings.problems) > known:
        return None

    sky, mask = sources["map"], sources.get("mask")
    noise = sources.get("variance") or sources.get("inverse_variance") or sources.get("hits")
    form, scale = noise_of(channel, unit, band, sky.nside, noise, findings)
    maps = ChannelMaps(channel.name, sky, noise, form, scale, tuple(m for m in (run_mask, mask) if m))

    pixels = pixel_window(sky.nside, lmax) if with_pixel_window else np.ones(lmax + 1)
    fwhm = half_power_fwhm(beam) if channel.fwhm_arcmin is None else channel.fwhm_arcmin
    alive = np.arange(lmax + 1) < min(len(beam), 3 * sky.nside)
    beam = np.pad(beam[: lmax + 1], (0, max(lmax + 1 - len(beam), 0)))
    window, transfer = beam * pixels, np.ones(lmax + 1)
    if smoothed := channel.smoothed_to_arcmin is not None:
        if channel.smoothed_to_arcmin < 0.9 * fwhm:
            findings.notice(
                f"smoothed_to_arcmin is below the beam's {fwhm:.3g} arcmin; was the map really sharpened?"
            )
        fwhm = channel.smoothed_to_arcmin
        window = gaussian_beam(fwhm, lmax) * pixels
        alive &= (window > _SMOOTHED_AWAY * beam) & (beam > _SMOOTHED_AWAY * window)
        transfer[alive] = (window[alive] / beam[alive]) ** 2
    model = ChannelModel(
        maps,
        str(unit),
        channel.frequency_ghz,
        fwhm,
        smoothed,
        window * alive,
        np.where(alive, transfer, np.inf),
    )
    return ResolvedChannel(model, band, unit)


def _band(channel: Channel, findings: Findings) -> Band:
    given, centre = channel.bandpass, channel.frequency_ghz
    if given is None:
        return Band.single(centre)
    if not isinstance(given, BandpassFile):
        if len(given.shape) != 2 or given.shape[1] != 2:
            raise InputError(
                f"an array must have the shape (row, 2), GHz and transmission, not {given.shape}"
            )
        return Band.tabulated(centre, *np.asarray(given, float).T)
    ghz, transmission, extension = read_bandpass(given.file, centre, given.column, given.extension)
    if extension.startswith("BANDPASS_0") and given.weighting is None:
        findings.notice(
            f"{extension} is applied to intensity, as all bandpasses are by default, "
            f"but LFI's are defined on "
            'Rayleigh-Jeans temperature; set weighting = "rj" for that, or "intensity" to keep this'
        )
    return Band.tabulated(centre, ghz, transmission, given.weighting == "rj")


def _beam(channel: Channel, lmax: int, findings: Findings) -> np.ndarray:
    given = channel.beam
    if given is None:
        return gaussian_beam(channel.fwhm_arcmin or 0, lmax)
    if isinstance(given, BeamFile):
        beam, where = (
            read_beam(given.file, channel.frequency_ghz, given.column, given.extension),
            str(given.file),
        )
    else:
        beam, where = np.asarray(given, float), "the array"
    if beam.ndim != 1 or len(beam) < 3 or not np.isfinite(beam).all():
        raise InputError(f"{where} must hold finite values of b_l, to l = 2 at least")
    if not 0.8 < beam[:3].max() < 1.2:
        raise InputError(f"{where} starts at {beam[:3].max():.3g}; a beam window b_l starts near 1")
    beam = np.trim_zeros(beam, "b")
    if len(beam) <= lmax:
        findings.notice(
            f"{where} ends at l = {len(beam) - 1}, before lmax = {lmax}; the channel has no weight beyond"
        )
    return beam
