"""Whether channels agree on the sign of U. The sky is much alike at neighbouring frequencies."""

from itertools import pairwise
from typing import Any

import numpy as np

from daskmem.engine.products import Product
from daskmem.engine.recipes import in_one_task
from daskmem.engine.streaming import Reader
from daskmem.kernels.sphere.modes import first_mode, mode_count, multipoles, within
from daskmem.kernels.sphere.transforms import synthesise
from daskmem.stages.channels.alm import alm_readers, read_rows
from daskmem.stages.context import Context

_NSIDE, _LEAST_LMAX = 32, 12
_CLEAR = 0.3  # a correlation


def handedness(context: Context) -> list[Product]:
    """handedness: no arrays. Its summary lists neighbouring channels with like Q and `opposite` U."""
    job = context.job
    if not job.spin or job.lmax < _LEAST_LMAX:
        return []
    channels = sorted(
        zip(job.channels, zip(*map(alm_readers, context.parts), strict=True), strict=True),
        key=lambda pair: pair[0].frequency_ghz,
    )
    return [Product("handedness", in_one_task, {}, _compare, {c.name: alm for c, alm in channels}, job.lmax)]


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
