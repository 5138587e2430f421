"""The per-mode solve where channels have footprints of their own.

A mode belongs to no place. So the whole sky is solved once with each region's channels, and in every band
of l the solutions are joined under the regions' shares. Only their changes from the shared channels' solution
go through the bands' maps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Reader, analysis, barrier, in_one_task, synthesis, task
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.sphere.modes import Span
from daskmem.stages.local.bands import BandAlm
from daskmem.stages.priors.bands import prior_needlets, prior_shares
from daskmem.stages.shares import Shares
from daskmem.stages.stage import Context, Fitting, stage, view


@stage("shares", "blend_filters", prior_needlets, when=lambda job: job.has_model and job.has_regions)
def _filters(context: Fitting) -> list[Product]:
    """gain and undo (band, l), to the bands' maps and back. The summary has each band's top and nside."""
    bands, lmax = prior_needlets(context), context.job.lmax
    values = {
        "gain": np.array([np.pad(own.window * own.common, (0, lmax - own.top)) for own in bands]),
        "undo": np.array([np.pad(own.undo, (0, lmax - own.top)) for own in bands]),
        "bands": [[own.top, own.nside] for own in bands],
    }
    layouts = dict.fromkeys(("gain", "undo"), whole(band=len(bands), ell=lmax + 1))
    return [context.product("", in_one_task, layouts, dict, values)]


@dataclass(frozen=True)
class BlendBand:
    gain: np.ndarray  # (l)
    undo: np.ndarray  # (l)
    nside: int
    shares: Shares

    def blend(
        self, draft: Draft, by_region: dict[int, Reader], lmax: int, after: Delayed
    ) -> tuple[BandAlm, Delayed]:
        """This band of the regions' alm, each under its share. They can be read `after` that task."""
        maps = draft.scratch(draft.plan.map_layout(self.nside, np.float32, region=len(by_region)))
        ready = barrier(
            [
                synthesis(
                    draft, read, lmax, self.gain, self.nside, partial(maps.put, row=row), after, single=True
                )
                for row, read in enumerate(by_region.values())
            ]
        )
        alm = draft.scratch(draft.plan.mode_layout(top := len(self.undo) - 1, np.complex64))
        read = partial(self._under_shares, maps, list(by_region))
        analysed = analysis(draft, read, self.nside, top, alm.put, ready, single=True)
        return (alm, self.undo), task(StoredArray.clear, maps, after=analysed)

    def _under_shares(self, maps: StoredArray, regions: Sequence[int], pixels: Span) -> np.ndarray:
        return np.sum(maps.span(pixels) * self.shares.span(pixels)[list(regions)], axis=0)


@view(_filters, prior_shares, when=_filters.when)
def blend_bands(context: Context) -> list[BlendBand]:
    stored = _filters(context)
    rows = zip(stored.summary["bands"], stored["gain"][:], stored["undo"][:], strict=True)
    return [
        BlendBand(gain[: top + 1], undo[: top + 1], nside, prior_shares(context, number))
        for number, ((top, nside), gain, undo) in enumerate(rows)
    ]
