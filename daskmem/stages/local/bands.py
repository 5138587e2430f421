"""Every channel as a map in each band of l, all with one window."""

from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product
from daskmem.engine.streaming import Reader
from daskmem.engine.tasks import barrier
from daskmem.engine.transforms import synthesis
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.local.needlets import Needlet
from daskmem.kernels.sphere.modes import Span
from daskmem.sky.beams import gaussian_beam
from daskmem.stages.channels.alm import alm_readers
from daskmem.stages.context import Context
from daskmem.stages.footprint.cut import seen_array
from daskmem.stages.noise.needlets import needlets_at
from daskmem.stages.regrid import at_centres
from daskmem.stages.spectra.tapers import CUT_ALM, taper_of

_EDGE = 7  # the FWHM in radians over which a cut's filling reaches into a band, times its highest l


def needlets(context: Context) -> list[Needlet]:
    return needlets_at(context, context.job.peaks) if context.job.local else []


def largest_first(context: Context) -> list[tuple[int, Needlet]]:
    """The bands with their numbers, so that the small ones fill the end of a graph."""
    return list(enumerate(needlets(context)))[::-1]


def band_maps(context: Context) -> list[Product]:
    return [band_product(context, str(number), band) for number, band in largest_first(context)]


def band_product(context: Context, name: str, band: Needlet) -> Product:
    """bands/<name>: T (band's channel, pixel). On a cut sky also seen (pixel), a weight for covariances."""
    readers, seen = alm_readers(context), seen_array(context, context.job.input_nsides[0])
    taper = taper_of(context, context.job.input_nsides[0]) if context.job.spin else None
    cut = seen and (taper["T"] if taper else seen, context[CUT_ALM]["T"])
    return Product(f"bands/{name}", _band, [readers[i] for i in band.channels], context.job.lmax, band, cut)


def _band(
    draft: Draft, readers: list[Reader], lmax: int, band: Needlet, cut: tuple[StoredArray, StoredArray] | None
) -> Delayed:
    maps = draft.array("T", draft.plan.map_layout(band.nside, np.float32, channel=len(readers)))
    tasks = band_tasks(draft, readers, lmax, band.gain, band.nside, maps)
    if cut:
        weight = draft.array("seen", draft.plan.map_layout(band.nside, np.float32))
        smoothing = gaussian_beam(60 * np.degrees(_EDGE / band.top), band.top)
        write = partial(_write_weight, cut[0], band.nside, weight)
        tasks.append(synthesis(draft, cut[1].span, lmax, smoothing, band.nside, write, single=True))
    return barrier(tasks)


def band_tasks(
    draft: Draft, readers: list[Reader], lmax: int, gain: np.ndarray, nside: int, out: StoredArray
) -> list[Delayed]:
    return [
        synthesis(draft, read, lmax, window, nside, partial(out.put, row=row), single=True)
        for row, (read, window) in enumerate(zip(readers, gain, strict=True))
    ]


def _write_weight(
    seen: StoredArray, nside: int, out: StoredArray, pixels: Span, smoothed: np.ndarray
) -> None:
    """Nothing in the cut, and little beside it. For polarisation `seen` is the taper, which shuns noise."""
    out.put(pixels, (at_centres(seen, nside, pixels) * np.clip(2 * smoothed - 1, 0.03, 1)) ** 2)
