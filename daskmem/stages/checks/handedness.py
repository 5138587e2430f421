"""Whether channels agree on the sign of U. The sky is much alike at neighbouring frequencies."""

from itertools import pairwise
from typing import Any

import numpy as np

from daskmem.engine import Product, Reader, in_one_task, read_rows
from daskmem.kernels.sphere.modes import first_mode, mode_count, multipoles, within
from daskmem.kernels.sphere.transforms import synthesise
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.filling.fill import alm_of
from daskmem.stages.stage import Fitting, stage

_NSIDE, _LEAST_LMAX = 32, 12
_CLEAR = 0.3  # a correlation


@stage("signs", "handedness", alm_of(DATA), when=lambda job: job.spin and job.lmax >= _LEAST_LMAX)
def handedness(context: Fitting) -> list[Product]:
    """No arrays. The summary lists neighbouring channels with like Q and `opposite` U."""
    alm = zip(context.job.channels, zip(*map(alm_of(DATA), context.parts), strict=True), strict=True)
    channels = {c.name: parts for c, parts in sorted(alm, key=lambda pair: pair[0].frequency_ghz)}
    return [context.product("", in_one_task, {}, _compare, channels, context.job.lmax)]


def _compare(channels: dict[str, tuple[Reader, ...]], lmax: int) -> dict[str, Any]:
    top, maps = min(lmax, 2 * _NSIDE), {}
    modes = 0, first_mode(lmax, top + 1)
    low, whitening = within(lmax, modes, top)[0], multipoles(top, (0, mode_count(top)))
    for name, parts in channels.items():
        pixels = synthesise(read_rows(parts, modes)[:, low] * whitening, _NSIDE, top)
        maps[name] = pixels / (np.linalg.norm(pixels, axis=1, keepdims=True) + 1e-300)
    pairs = pairwise(maps)
    return {
        "opposite": [[a, b] for a, b in pairs if np.min(np.sum(maps[a] * maps[b], axis=1) * [1, -1]) > _CLEAR]
    }
