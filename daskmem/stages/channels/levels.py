"""What is taken out of a map before it is transformed: a fitted monopole and dipole, and the mean."""

from itertools import zip_longest
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Plan, Summary, task, total
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.channels.stored import StoredChannel, offset_templates
from daskmem.stages.spectra.taper import SoftTaper

OFFSET_TERMS = {"none": 0, "monopole": 1, "dipole": 4}


def levels(plan: Plan, channel: StoredChannel, terms: int, with_mean: bool, after: Any = None) -> Delayed:
    """The channel's `offsets` with so many terms fitted on top, and the `tapered_mean` of the rest."""

    def summed(function: Any) -> Delayed:
        return total(
            [task(function, channel, terms, span, after=after) for span in plan.pixel_spans(channel.nside)]
        )

    normal = summed(_sum_offsets) if terms else None
    tapered = summed(_sum_tapered) if with_mean else None
    return task(_solve, channel.offsets, normal=normal, tapered=tapered, after=after)


def _sum_offsets(channel: StoredChannel, terms: int, pixels: Span) -> np.ndarray:
    """The normal equations of an unweighted fit, with the right-hand side as a last column."""
    seen = channel.footprint.seen(pixels)
    templates = offset_templates(channel.nside, pixels, terms)[seen]
    return np.column_stack([templates.T @ templates, channel.values(pixels)[seen] @ templates])


def _sum_tapered(channel: StoredChannel, terms: int, pixels: Span) -> np.ndarray:
    """The sums of the taper times the map, and times each offset's template, of which the first is 1."""
    if not (isinstance(channel.taper, SoftTaper) or terms):
        return np.array([channel.values(pixels).sum(dtype=float), pixels[1] - pixels[0]])
    taper = channel.taper.at_centres(channel.nside, pixels)
    templates = offset_templates(channel.nside, pixels, max(terms, 1))
    return np.append(taper @ np.where(taper > 0, channel.values(pixels), 0), taper @ templates)


def _solve(known: tuple[float, ...], normal: np.ndarray | None, tapered: np.ndarray | None) -> Summary:
    offsets = np.zeros(0) if normal is None else np.linalg.lstsq(normal[:, :-1], normal[:, -1])[0]
    mean = 0 if tapered is None else (tapered[0] - tapered[1:][: len(offsets)] @ offsets) / tapered[1]
    return {
        "offsets": [float(a + b) for a, b in zip_longest(offsets, known, fillvalue=0)],
        "tapered_mean": float(mean),
    }
