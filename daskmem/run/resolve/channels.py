"""A channel's band, beam and noise."""

from dataclasses import replace

import numpy as np

from daskmem.base.errors import Findings, InputError
from daskmem.io.maps.column_roles import Role
from daskmem.io.maps.sources import Source, grid_of
from daskmem.io.tables.instrument_files import read_bandpass
from daskmem.kernels.local.needlets import FADED, unfiltered
from daskmem.kernels.sphere.rings import highest_multipole
from daskmem.run.channel_keys import Channel
from daskmem.run.resolve.beams import beam_of
from daskmem.run.resolve.grids import with_header
from daskmem.run.resolve.map_units import sky_unit
from daskmem.run.resolve.maps import notice_checksums, notice_ordering, open_map
from daskmem.run.resolve.noise import noise_of
from daskmem.run.resolve.transfers import transfer_of
from daskmem.run.values import BandpassFile
from daskmem.sky.bands import Band
from daskmem.sky.beams import for_spin, gaussian_beam, half_power_fwhm, pixel_window
from daskmem.stages.job import ChannelMaps, ChannelModel

_MAP_KEYS: dict[str, Role] = {
    "map": "sky",
    "variance": "variance",
    "inverse_variance": "inverse variance",
    "hits": "hits",
}
_SMOOTHED_AWAY = 1e-3  # where smoothing leaves less than this, a map holds rounding and aliasing, not noise
_NEGLIGIBLE = 1e-7  # of the sharpest window: even a channel that is 10^4 times as deep adds nothing below it


def open_sources(channel: Channel, ordering: str | None, findings: Findings) -> dict[str, Source]:
    """By key: those of the channel's maps that can be opened. Its splits are map, map1 and so on."""
    sources: dict[str, Source] = {}
    for key, role in _MAP_KEYS.items():
        with findings.about(key):
            if (given := getattr(channel, key)) is not None:
                sources[key] = open_map(given, findings, role, ordering)
                if key != "map":
                    notice_ordering(sources[key], findings)
    for number, given in enumerate(channel.splits or ()):
        with findings.about("splits"):
            sources[f"map{number or ''}"] = open_map(given, findings, "sky", ordering)
    return sources


def resolve_channel(
    channel: Channel,
    sources: dict[str, Source],
    lmax: int,
    spin: int,
    with_pixel_window: bool,
    masks: tuple[tuple[Source, ...], tuple[Source, ...]],
    findings: Findings,
) -> ChannelModel | None:
    """None if there are problems. Each part is tried, so that all of them are found.

    The `masks` are all that cut it, in the run's frame; and then its own, in the frame of its maps.
    """
    known, skies = len(findings.problems), tuple(own for key, own in sources.items() if key.startswith("map"))
    with findings.about("splits" if channel.splits else "map"):
        if "map" in sources:
            unit = sky_unit(channel, skies, findings)
    with findings.about("bandpass"):
        band = band_of(channel, findings)
    with findings.about("beam"):
        beam = beam_of(channel, lmax, findings, spin)
    with findings.about("transfer"):
        filtering = transfer_of(channel, lmax, spin, findings)
    unopened = [key for key in _MAP_KEYS if getattr(channel, key) is not None and key not in sources]
    if unopened or len(skies) < len(channel.splits or ()) or len(findings.problems) > known:
        return None

    sky = sources["map"]
    source = sources.get("variance") or sources.get("inverse_variance") or sources.get("hits")
    noise = noise_of(channel, unit, band, sky.nside, lmax, spin, source, findings)
    source = source and with_header(source, area_power=-1 if noise.form == "variance" else 1)
    maps = ChannelMaps(channel.name, skies, source, *noise[:3], masks[0])
    maps, grid = replace(maps, native_masks=masks[1] * maps.is_resampled), grid_of(sky)

    pixels = for_spin(pixel_window(sky.nside, lmax), spin) if with_pixel_window else np.ones(lmax + 1)
    fwhm = half_power_fwhm(beam) if channel.fwhm_arcmin is None else channel.fwhm_arcmin
    alive = np.arange(lmax + 1) < min(len(beam), 3 * sky.nside, grid.top + 1 if grid else lmax + 1)
    beam = np.pad(beam[: lmax + 1], (0, max(lmax + 1 - len(beam), 0)))
    window, transfer = beam * pixels, np.ones(lmax + 1)
    if smoothed := channel.smoothed_to_arcmin is not None:
        if channel.smoothed_to_arcmin < 0.9 * fwhm:
            findings.notice(
                f"smoothed_to_arcmin is below the beam's {fwhm:.3g} arcmin; was the map really sharpened?"
            )
        fwhm = channel.smoothed_to_arcmin
        window = for_spin(gaussian_beam(fwhm, lmax), spin) * pixels
        alive &= (window > _SMOOTHED_AWAY * beam) & (beam > _SMOOTHED_AWAY * window)
        transfer[alive] = (window[alive] / beam[alive]) ** 2
    elif grid and with_pixel_window:  # its noise had no window, and goes through the same change as its sky
        transfer[alive] = (pixels / grid.round_window(lmax))[alive] ** 2
    window, alive = window * filtering, alive & (filtering > 0)
    transfer = np.where(alive, transfer * noise.colour, np.inf)
    top = highest_multipole(sky.nside, min(lmax, grid.top) if grid else lmax)
    if grid and grid.top < lmax:
        findings.notice(f"the pixels of {sky} hold nothing above l = {grid.top}, so it has no weight there")
    return ChannelModel(maps, top, unit, band, fwhm, smoothed, noise.is_stated, window * alive, transfer)


def trimmed(channels: list[ChannelModel], has_model: bool, residual_nside: int) -> tuple[ChannelModel, ...]:
    """Each ends where its window is nothing beside the sharpest, unless the residual maps reach further."""
    windows = unfiltered(np.abs([channel.window for channel in channels]).T).T
    sharpest = np.minimum.accumulate(windows, axis=1).max(axis=0)
    counts = windows >= (_NEGLIGIBLE if has_model else FADED) * sharpest
    lasts = np.max(counts * np.arange(len(sharpest)), axis=1, initial=3 * residual_nside - 1).tolist()
    return tuple(replace(c, top=min(c.top, last)) for c, last in zip(channels, lasts, strict=True))


def band_of(channel: Channel, findings: Findings) -> Band:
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
    notice_checksums(given.file, findings)
    if extension.startswith("BANDPASS_0") and given.weighting is None:
        findings.notice(
            f"{extension} is applied to intensity, as all bandpasses are by default, "
            f"but LFI's are defined on "
            'Rayleigh-Jeans temperature; set weighting = "rj" for that, or "intensity" to keep this'
        )
    return Band.tabulated(centre, ghz, transmission, given.weighting == "rj")
