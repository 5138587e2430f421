"""A local field's error maps and confidence mask, on the output grid."""

import math
from functools import reduce

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Sealed, barrier, task
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span, spans
from daskmem.stages.footprint.cut import footprint
from daskmem.stages.footprint.footprint import Footprint
from daskmem.stages.local.errors import local_errors
from daskmem.stages.regrid import at_centres_of
from daskmem.stages.stage import Fitting, local_stage


@local_stage("synthesis", "confidence/{}", local_errors, footprint, per="spin", filler=True)
def confidence_maps(context: Fitting, field: str) -> Product:
    """The `noise` and `total` error, NaN in the cut, and `trusted`. One map serves for both Q and U."""
    errors = [local_errors(part, field) for part in context.parts]
    return context.product(field, _confidence, errors, footprint(context), context.job.nside)


def _confidence(draft: Draft, errors: list[Sealed], sky: Footprint, nside: int) -> Delayed:
    out = {
        name: draft.array(name, draft.plan.map_layout(nside, errors[0][name].dtype))
        for name in ("noise", "total", "trusted")
    }
    return barrier(
        [task(_regrid, errors, sky, nside, out, pixels) for pixels in draft.plan.pixel_spans(nside)]
    )


def _regrid(
    errors: list[Sealed], sky: Footprint, nside: int, out: dict[str, StoredArray], pixels: Span
) -> None:
    seen = sky.wholly_seen(nside, pixels)
    found = at_centres_of([own[name] for name in out for own in errors], nside, pixels)
    for (name, target), (start, stop) in zip(out.items(), spans(len(found), len(errors)), strict=True):
        if name == "trusted":
            target.put(pixels, np.all(found[start:stop], axis=0) & seen)
        else:
            rms = reduce(np.hypot, found[start:stop]) / math.sqrt(len(errors))
            target.put(pixels, np.where(seen, rms, np.nan))
