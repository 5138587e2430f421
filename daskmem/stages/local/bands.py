"""Every channel as a map in each band of l, all with one window."""

from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Reader, barrier, synthesis
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.local.needlets import Needlet
from daskmem.kernels.sphere.modes import Span, multipoles, within
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.filling.fill import alm_of
from daskmem.stages.footprint.cut import footprint, footprint_alm
from daskmem.stages.needlets import needlets
from daskmem.stages.shares import edge_window, shares_in
from daskmem.stages.spectra.cut_tapers import cut_taper
from daskmem.stages.stage import Context, Fitting, stage

BandAlm = tuple[StoredArray, np.ndarray]  # of a band's map, and the band's `undo`
BAND_NEEDS = alm_of(DATA), footprint, cut_taper, footprint_alm


band_shares = shares_in(needlets, "shares/{}", "local")


@stage("bands", "bands/{}", needlets, *BAND_NEEDS, when="local", per="part")
def band_maps(context: Fitting) -> list[Product]:
    """The largest come first, so that the small ones fill the end of the graph."""
    return [band_product(context, *numbered) for numbered in enumerate(needlets(context))][::-1]


def band_product(context: Context, number: int, band: Needlet) -> Product:
    """T (band's channel, pixel). On a cut sky also seen (pixel), a weight for covariances."""
    job, readers, sky, cut = context.job, alm_of(DATA)(context), footprint(context), None
    if context.has(footprint_alm):
        # Polarisation's taper also shuns noise.
        seen = (
            cut_taper(context, sky.nside).at_centres if job.spin and not job.has_regions else sky.centres_seen
        )
        cut = partial(seen, band.nside), footprint_alm(context)
    return context.product(number, _band, [readers[i] for i in band.channels], job.lmax, band, cut)


def _band(
    draft: Draft, readers: list[Reader], lmax: int, band: Needlet, cut: tuple[Reader, StoredArray] | None
) -> Delayed:
    maps = draft.array("T", draft.plan.map_layout(band.nside, np.float32, channel=len(readers)))
    tasks = band_tasks(draft, readers, lmax, band.gain, band.nside, maps)
    if cut:
        weight = draft.array("seen", draft.plan.map_layout(band.nside, np.float32))
        smoothing = edge_window(band.top)
        write = partial(_write_weight, cut[0], weight)
        tasks.append(synthesis(draft, cut[1].span, lmax, smoothing, band.nside, write, single=True))
    return barrier(tasks)


def band_tasks(
    draft: Draft, readers: list[Reader], lmax: int, gain: np.ndarray, nside: int, out: StoredArray
) -> list[Delayed]:
    return [
        synthesis(draft, read, lmax, window, nside, partial(out.put, row=row), single=True)
        for row, (read, window) in enumerate(zip(readers, gain, strict=True))
    ]


def sum_of_bands(parts: list[BandAlm], lmax: int, modes: Span) -> np.ndarray:
    """A field's alm (these modes)."""
    ell = multipoles(lmax, modes)
    alm = np.zeros(len(ell), complex)
    for part, undo in parts:
        here, there = within(lmax, modes, len(undo) - 1)
        if len(here):
            alm[here] += undo[ell[here]] * part.span((int(there[0]), int(there[-1]) + 1))[there - there[0]]
    return alm


def _write_weight(seen: Reader, out: StoredArray, pixels: Span, smoothed: np.ndarray) -> None:
    """Nothing in the cut, and little beside it."""
    out.put(pixels, (seen(pixels) * np.clip(2 * smoothed - 1, 0.03, 1)) ** 2)
