"""The needlets of a run's channels."""

from collections.abc import Sequence

import numpy as np

from daskmem.kernels.needlets import Needlet, cosine_windows, default_peaks, needlet, reach_of
from daskmem.stages.context import Context
from daskmem.stages.inputs.cut import sky_fraction
from daskmem.stages.inputs.pixel_sums import noise_power


def needlet_of(context: Context, window: np.ndarray) -> Needlet:
    job = context.job
    order = np.argsort([channel.frequency_ghz for channel in job.channels], kind="stable").tolist()
    return needlet(window, job.windows, noise_power(context), order, sky_fraction(context), job.spin)


def needlets_at(context: Context, peaks: Sequence[int] | None) -> list[Needlet]:
    """With no `peaks`, they follow from the data."""
    windows = context.job.windows
    peaks = default_peaks(windows, sky_fraction(context)) if peaks is None else peaks
    return [needlet_of(context, window) for window in cosine_windows(peaks, reach_of(windows))]
