"""Leave a channel out of the bands in which its coloured noise drowns it, if another can stand in for it.

A ground telescope's noise may be thousands of times its white level at low l. A few modes of such noise
scatter widely about their stated power, and pooling (pooling.py) would take that scatter for a foreground.
"""

from dataclasses import replace

import numpy as np

from daskmem.kernels.local.needlets import Needlet

NEAR = 1.3  # the ratio of frequencies within which one channel can stand in for another
_RISE, _NOISIER = 30, 10  # in power, against the other: over the least such ratio at any l, and in itself


def without_drowned(band: Needlet, noise: np.ndarray, can_replace: np.ndarray) -> Needlet:
    """Return the `band` without its drowned channels.

    `noise` (l, channel) is N_l in CMB units. `can_replace` (channel, other) says which may stand in for each.
    """
    own, counts = list(band.channels), (2 * np.arange(band.top + 1) + 1) * band.window**2
    known = np.where(np.isfinite(noise) & (noise > 0), noise, np.nan)[2:]
    kept = np.ones(len(own), bool)
    for place, other in np.argwhere(can_replace[own][:, own]):
        ratio = known[:, own[place]] / known[:, own[other]]
        if (weights := counts[2:] * np.isfinite(inside := ratio[: band.top - 1])).any():
            typical = np.average(np.nan_to_num(inside), weights=weights)
            kept[place] &= typical < max(_RISE * np.nanmin(ratio), _NOISIER)
    channels = tuple(np.array(own)[kept].tolist())
    return replace(band, channels=channels, gain=band.gain[kept], noise=band.noise[kept])
