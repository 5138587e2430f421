"""Which channels bear FFTs in single precision, which take a quarter off their transforms."""

from dataclasses import replace

import numpy as np

from daskmem.engine.products import Summary
from daskmem.stages.job import ChannelModel, Job

_WORTHWHILE_NSIDE = 256
_BEARABLE = 0.004  # rounding over noise; the worst of all modes has twice that


def with_precision(job: Job) -> Job:
    return replace(
        job, channels=tuple(replace(c, single=_bears_rounding(c, job.scans[c.name])) for c in job.channels)
    )


def _bears_rounding(channel: ChannelModel, scan: Summary) -> bool:
    """At worst a ring's pixels all add up in one m, where their noise adds only in quadrature."""
    if channel.maps.dtype != np.float32 or channel.nside < _WORTHWHILE_NSIDE or not scan["usual_noise"]:
        return False
    rounding = 2.0**-24 * scan["rms"] * np.sqrt(4 * channel.nside)
    return bool(rounding < _BEARABLE * scan["usual_noise"] * np.sqrt(channel.noise_transfer.min()))
