"""The alm of a survey that sees only a part of the sky, continued beyond its edge by a wider survey.

An edge would ring far into the patch at large scales. So each channel is predicted from its guides, and only
what the prediction misses is diffused across the edge. The data stay as they are wherever there are any.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Reader, barrier, in_one_task, read_rows, task
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.io.tables.theory import cmb_spectrum
from daskmem.kernels.local.prediction import regression, rewindowing
from daskmem.kernels.spectra.power import cross_power
from daskmem.kernels.sphere.modes import Span, mode_count, multipoles
from daskmem.kernels.sphere.rings import nside_of
from daskmem.kernels.sphere.transforms import analyse, synthesise
from daskmem.stages.agreement.large_scales import LargeScales, tapered_large_scales
from daskmem.stages.channels.stored import StoredChannel
from daskmem.stages.filling.passes import Guess, filled_alm
from daskmem.stages.footprint.own import group_alm
from daskmem.stages.noise.splits import channel_noise
from daskmem.stages.spectra.overlaps import overlap_taper, overlap_top
from daskmem.stages.spectra.taper import SoftTaper
from daskmem.stages.stage import Fitting

PREDICTION_NEEDS = group_alm, channel_noise, overlap_taper
ByPart = list[list[Reader]]  # for each part, the alm of some channels


@dataclass(frozen=True)
class _Regression:
    """Of one channel on its guides, under a `taper` and up to l = `top`."""

    rho: np.ndarray  # (l, guide)
    noise: np.ndarray  # (l, guide)
    signal: np.ndarray  # (l)
    taper: SoftTaper
    top: int

    def filters(self, own: np.ndarray, mask: np.ndarray, guides: list[np.ndarray]) -> np.ndarray:
        """F (l, guide), from alm (part, mode). The channel's `own` are under the taper and its `mask`."""
        nside, modes = nside_of(self.taper.T.shape[0]) or 1, (0, mode_count(self.top))
        weight = self.taper.T[:] * synthesise(mask[0], nside, self.top)
        rows, ell = [], multipoles(self.top, modes)
        for alm, rho in zip(guides, self.rho.T, strict=True):
            pixels = synthesise(np.squeeze(alm * rho[ell]), nside, self.top)
            rows.append(np.atleast_2d(analyse(pixels * weight, nside, self.top)))
        if len(own) == 1:  # the maps' zero levels are no part of the prediction
            rows.append(analyse(weight, nside, self.top)[None])
        spectra = sum(cross_power(part, self.top, modes) for part in np.stack([*rows, own], axis=1))
        square = np.mean(weight**2)
        fraction = square**2 / np.mean(weight**4)
        return self.rho * regression(spectra / (len(own) * square), self.noise, self.signal, fraction)


def prediction_product(context: Fitting, number: int, channels: list[StoredChannel], alm: ByPart) -> Product:
    """T (l, channel, guide) for the survey of that number, from all the data's `channels` and `alm`."""
    job = context.job
    survey, windows = job.coverage.surveys[number], job.windows
    noise = np.nan_to_num(channel_noise(context).power[:, survey.guides], posinf=0)
    # The Galaxy is smoother than the CMB, whose own peaks and troughs must not rule a band.
    sky = cmb_spectrum(job.lmax, "EE" if job.spin else "TT")
    sky = np.maximum(sky, sky[min(job.lmax, 150)] * (150 / (np.arange(job.lmax + 1) + 8)) ** 2.5 / 10)
    taper, top, fits = overlap_taper(context, survey), overlap_top(job, survey), []
    for channel in survey.channels:
        rho = rewindowing(windows[:, channel], windows[:, survey.guides])
        fit = _Regression(rho, noise * rho**2, sky * windows[:, channel] ** 2, taper, top)
        fits.append((fit, channels[channel], group_alm(context)[job.coverage.group_of(channel)]))
    guides = LargeScales([tuple(part[guide] for part in alm) for guide in survey.guides], job.lmax)
    return context.product(number, _fit_all, fits, guides)


def _fit_all(
    draft: Draft, fits: list[tuple[_Regression, StoredChannel, StoredArray]], guides: LargeScales
) -> Delayed:
    first = fits[0][0]
    of_guides, filters = guides.up_to(first.top, draft.plan), []
    for fit, channel, mask in fits:
        (own,) = tapered_large_scales(draft, [channel], fit.taper, fit.top)
        (of_mask,) = LargeScales([(mask.span,)], guides.lmax).up_to(fit.top, draft.plan)
        filters.append(task(fit.filters, own=own, mask=of_mask, guides=of_guides))
    layouts = {"T": whole(ell=guides.lmax + 1, channel=len(fits), guide=first.rho.shape[1])}
    return in_one_task(draft, layouts, _stacked, filters=filters)


def _stacked(filters: list[np.ndarray]) -> dict[str, Any]:
    return {"T": np.stack(filters, axis=1)}


def continued(
    draft: Draft, channels: list[StoredChannel], guides: ByPart, filters: StoredArray, single: bool
) -> Delayed:
    """T (channel, mode), of one survey."""
    plan, lmax, spin = draft.plan, filters.shape[0] - 1, channels[0].spin
    layout = plan.mode_layout(lmax, np.complex64 if single else complex, spin, channel=len(channels))
    predicted, table = draft.scratch(layout), task(StoredArray.__getitem__, filters, ...)
    draft.compute(
        barrier([task(_predict, guides, predicted, m, filters=table) for m in plan.mode_spans(lmax)])
    )
    guesses = [Guess(read, lmax, np.ones(lmax + 1)) for read in predicted.rows()]
    out = draft.array("T", plan.mode_layout(lmax, spin=spin, channel=len(channels)))
    filled_alm(draft, channels, guesses, lmax, out, single, with_means=True, only_edges=True)
    return task(StoredArray.clear, predicted)


def _predict(guides: ByPart, out: StoredArray, modes: Span, filters: np.ndarray) -> None:
    by_mode = filters[multipoles(len(filters) - 1, modes)]
    out.put(modes, np.array([np.einsum("mcg,gm->cm", by_mode, read_rows(part, modes)) for part in guides]))
