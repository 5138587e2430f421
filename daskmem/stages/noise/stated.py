"""The channels' noise power by l, as the run states it."""

from typing import NamedTuple

import numpy as np

from daskmem.stages.channels.ring_sums import ring_summaries
from daskmem.stages.stage import Fitting, view


class Noise(NamedTuple):
    """All are (l, channel), in the channel's unit squared, but for the ratio."""

    transfer: np.ndarray  # N over the white noise of the channel's variance map
    power: np.ndarray  # N; infinite where a channel has no alm
    white: np.ndarray  # the part of N that is independent from pixel to pixel, and so goes on beyond lmax


@view(ring_summaries)
def stated_noise(context: Fitting, correction: np.ndarray | float = 1.0) -> Noise:
    """Times any `correction` (l, channel)."""
    channels, level = context.job.channels, ring_summaries(context, "noise_power")
    transfer = np.stack([channel.noise_transfer for channel in channels], axis=1) * correction
    is_taken = np.arange(len(transfer))[:, None] <= [channel.top for channel in channels]
    power = np.where(is_taken, level * transfer, np.inf)
    white = np.zeros_like(power)
    for i, channel in enumerate(channels):
        if not channel.smoothed and len(known := power[np.isfinite(power[:, i]), i]):
            white[: channel.top + 1, i] = known[-1]
    return Noise(transfer, power, white)
