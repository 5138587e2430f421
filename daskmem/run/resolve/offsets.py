"""The CMB's own monopole and the solar dipole, which are taken out of the maps that are seen to hold them.

Their known values are subtracted, not fitted ones, so the foregrounds keep their means. Any other offset
is for the user to name, once the misfit has shown it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskmem.base.errors import Findings
from daskmem.sky.constants import SOLAR_APEX, SOLAR_DIPOLE, T_CMB
from daskmem.sky.units import Unit, blackbody_intensity
from daskmem.stages.job import ChannelModel, Job

_KELVINS = (T_CMB, 2.725, 2.726, 2.728, 2.73, 2.7)  # that programs use for the CMB
_K_CMB = Unit("cmb")


class _Trend(NamedTuple):
    """A line of sample.py's, in K_CMB."""

    level: float
    slope: float
    scatter: float
    centre: float
    spread: float


def without_known_offsets(job: Job, findings: Findings) -> Job:
    channels = list(job.channels)
    found = [job.scans[channel.name]["trends"] for channel in channels]
    if job.spin or job.subtract == "dipole" or not all(found):
        return job
    kelvin = np.array([channel.band.conversion(_K_CMB, channel.unit) for channel in channels])
    by_frame = {
        frame: [
            _Trend(**own[frame] | {key: own[frame][key] / size for key in ("level", "slope", "scatter")})
            for own, size in zip(found, kelvin, strict=True)
        ]
        for frame in ([job.frame] if job.frame else SOLAR_APEX)
    }
    frame = min(by_frame, key=lambda frame: sum(np.log(trend.scatter + 1e-30) for trend in by_frame[frame]))
    trends, ghz = by_frame[frame], np.array([channel.band.centre_ghz for channel in channels])
    dipoles = SOLAR_DIPOLE * _have_dipole(trends, ghz) * (not _is_sought(job, 1, SOLAR_DIPOLE))
    monopoles = np.zeros(len(channels))
    if job.subtract == "none" and not _is_sought(job, 0, T_CMB):
        levels = [trend.level - dipole * trend.centre for trend, dipole in zip(trends, dipoles, strict=True)]
        monopoles = _monopoles(channels, levels, [trend.scatter for trend in trends])
    for what, sizes in {"CMB's monopole of 2.7 K": monopoles, "solar dipole of 3362 uK": dipoles}.items():
        if names := ", ".join(c.name for c, size in zip(channels, sizes, strict=True) if size):
            findings.notice(f"the {what} was found in channels {names}, and taken out of them")
    offsets = kelvin[:, None] * np.column_stack([monopoles, np.outer(dipoles, SOLAR_APEX[frame])])
    models = (
        replace(model, offsets=tuple(own[: 4 if own[1:].any() else int(own.any())].tolist()))
        for model, own in zip(job.channels, offsets, strict=True)
    )
    return replace(job, channels=tuple(models))


def _is_sought(job: Job, ell: int, kelvin: float) -> bool:
    """Whether a given prior has room for it."""
    cmb = [i for i, field in enumerate(job.fields) if field.kind == "cmb"]
    return bool(np.any(job.given_prior[0, ell, cmb, cmb] > (0.3e6 * kelvin) ** 2))


def _have_dipole(trends: list[_Trend], ghz: np.ndarray) -> np.ndarray:
    """A channel in which the Galaxy would hide it goes with its nearest neighbour."""
    _, slope, scatter, _, spread = np.array(trends).T
    share, doubt = slope / SOLAR_DIPOLE, scatter / (SOLAR_DIPOLE * spread + 1e-30)
    is_plain = (np.abs(share - 1) < 0.25) & (doubt < 0.35) & (scatter <= 3 * scatter.min())
    if not is_plain.any():
        return is_plain
    telling = np.flatnonzero(is_plain | (doubt < 0.35) & (np.minimum(abs(share), abs(share - 1)) < 0.25))
    return share[telling[np.abs(np.log(ghz[:, None] / ghz[telling])).argmin(axis=1)]] > 0.5


def _monopoles(channels: list[ChannelModel], levels: list[float], scatters: list[float]) -> np.ndarray:
    """In K_CMB (channel). A map holds either the temperature, or the blackbody's intensity."""

    def forms(channel: ChannelModel, kelvin: float) -> tuple[float, float]:
        return kelvin, float(channel.band.reading(blackbody_intensity(channel.band.ghz, kelvin), _K_CMB))

    def nearest(i: int, kelvins: tuple[float, ...], margin: float) -> tuple[float, float]:
        options = [(size, kelvin) for kelvin in kelvins for size in forms(channels[i], kelvin)]
        size, kelvin = min(options, key=lambda option: abs(option[0] - levels[i]))
        is_there = abs(levels[i] - size) < 0.03 * size + 3 * scatters[i] and size > margin * scatters[i]
        return size * is_there, kelvin

    for cleanest in np.argsort(scatters):
        size, kelvin = nearest(cleanest, _KELVINS, margin=100)
        if size:
            return np.array([nearest(i, (kelvin,), margin=10)[0] for i in range(len(channels))])
    return np.zeros(len(channels))
