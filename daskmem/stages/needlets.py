"""The needlets of a run's channels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from daskmem.io.tables.theory import cmb_spectrum
from daskmem.kernels.local.needlets import (
    Needlet,
    cosine_windows,
    default_peaks,
    lowest_multipole,
    needlet,
    reach_of,
)
from daskmem.stages.footprint.cut import footprint
from daskmem.stages.noise.splits import channel_noise
from daskmem.stages.stage import Context, Fitting, view

_BUMP_END, _LIKELY_R = 20, 0.01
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
