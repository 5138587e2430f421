"""The needlets of a run's channels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from daskmem.io.tables.theory import cmb_spectrum
from daskmem.kernels.local.drowning import NEAR, without_drowned
from daskmem.kernels.local.needlets import (
    Needlet,
    cosine_windows,
    default_peaks,
    lowest_multipole,
    needlet,
    reach_of,
)
from daskmem.stages.footprint.cut import footprint
from daskmem.stages.footprint.own import own_footprint
from daskmem.stages.noise.splits import channel_noise
from daskmem.stages.stage import Context, Fitting, view

_BUMP_END, _LIKELY_R = 20, 0.01
_NEARLY_ALL = 0.95  # of the sky that is separated
_FEWEST_CHANNELS = 4  # that must be left in a band, besides one for each law that is deprojected
_FLOORS = {"E": 3e-4, "B": 2e-5}  # C_l in uK^2 above the bump, with what cleaning leaves


def _whitening(context: Context) -> np.ndarray:
    """(l). E and B are white as they are, but for reionisation's bump, whose few modes would rule a band."""
    lmax, part = context.job.lmax, context.part or context.parts[0].part
    if part == "T":
        return np.arange(lmax + 1) + 0.5
    bump = cmb_spectrum(_BUMP_END, 2 * part, _LIKELY_R)[2:] / _FLOORS[part]
    return (1 + np.interp(np.arange(lmax + 1), np.arange(2, _BUMP_END + 1), bump, right=0)) ** -0.5


@view(channel_noise, footprint)
def needlets_of(
    context: Fitting,
    shapes: Sequence[np.ndarray],
    whitenings: Sequence[np.ndarray] = (),
    among: Any = slice(None),
) -> list[Needlet]:
    """With these windows h (l). Unless each has a whitening (l) of its own, they make the CMB white.

    `among` is an index of the channels to use, which are then known by their places in it.
    """
    job = context.job
    order = np.argsort(np.array([c.frequency_ghz for c in job.channels])[among], kind="stable").tolist()
    channels = (
        job.windows[:, among],
        channel_noise(context).power[:, among],
        order,
        footprint(context).fraction,
    )
    whitenings = whitenings or [_whitening(context)] * len(shapes)
    return [needlet(window, *channels, own) for window, own in zip(shapes, whitenings, strict=True)]


@view(needlets_of, footprint)
def needlets_at(context: Fitting, peaks: Sequence[int] | None, among: Any = slice(None)) -> list[Needlet]:
    """With no `peaks`, they follow from the data."""
    windows = context.job.windows[:, among]
    peaks = default_peaks(windows, footprint(context).fraction) if peaks is None else peaks
    shapes = cosine_windows(peaks, reach_of(windows), max(lowest_multipole(windows), 2))
    return needlets_of(context, shapes, (), among)


@view(needlets_at, channel_noise, own_footprint, footprint)
def needlets(context: Fitting) -> list[Needlet]:
    """Those of the needlet ILC. Only a channel that sees nearly all the sky can stand in for another."""
    job, whole = context.job, footprint(context).fraction
    ghz, bands = np.log([own.frequency_ghz for own in job.channels]), needlets_at(context, job.peaks)
    skies = [own_footprint(context, i).fraction if job.has_regions else whole for i in range(len(ghz))]
    is_wide = np.array(skies) > _NEARLY_ALL * whole
    can_replace = (np.abs(ghz - ghz[:, None]) < np.log(NEAR)) & is_wide & ~np.eye(len(ghz), dtype=bool)
    noise = channel_noise(context).power / np.maximum(job.cmb_mixing, 1e-70) ** 2
    fewest = _FEWEST_CHANNELS + max((own.mixing.shape[1] for own in job.deprojected.values()), default=0)
    trimmed = (without_drowned(band, noise, can_replace) for band in bands)
    return [own if len(own.channels) >= fewest else band for own, band in zip(trimmed, bands, strict=True)]
