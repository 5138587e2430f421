"""The channels' alm at the large scales on which they are compared, under the cut's taper."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Plan, Product, Reader, analysis, barrier, read_rows, task
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span, first_mode, mode_count, within
from daskmem.stages.channels.alm import measured_alm, plain_alm, unguided_alm
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.channels.stored import StoredChannel
from daskmem.stages.job import AGREEMENT_TOP, Job
from daskmem.stages.spectra.taper import Taper
from daskmem.stages.stage import Fitting, stage, view


def top_of(job: Job) -> int:
    """The highest l that is compared. Beyond 2 nside the pixels alias."""
    return min(job.lmax, AGREEMENT_TOP, 2 * job.input_nsides[-1])


@dataclass(frozen=True)
class LargeScales:
    """For each channel, the alm of each part, which are laid out up to `lmax`."""

    readers: list[tuple[Reader, ...]]
    lmax: int

    def up_to(self, top: int, plan: Plan) -> list[Delayed]:
        """For each channel, a task whose result is its alm (part, mode) up to `top`."""
        stop = first_mode(self.lmax, top + 1)
        chunks = [(start, min(end, stop)) for start, end in plan.mode_spans(self.lmax) if start < stop]
        return [task(alm_up_to, parts, self.lmax, top, chunks) for parts in self.readers]


def alm_up_to(parts: tuple[Reader, ...], lmax: int, top: int, chunks: list[Span]) -> np.ndarray:
    """(part, mode) up to `top`, from those `chunks` of alm that are laid out up to `lmax`."""
    alm = np.zeros((len(parts), mode_count(top)), complex)
    for modes in chunks:
        here, there = within(lmax, modes, top)
        alm[:, there] = read_rows(parts, modes)[:, here]
    return alm


def _needs_own(job: Job) -> bool:
    """The run's own alm would come too late: filling the cut and turning the angles both need the verdict."""
    return (job.is_cut and not job.has_model) or job.fit_angles


@stage("agreement", "agreement_alm", DATA.channels, when=_needs_own)
def _own_alm(context: Fitting) -> list[Product]:
    """For each of the shared channels, by its number, an array (mode)."""
    channels = {number: DATA.channels(context)[number] for number in context.job.shared}
    return [context.product("", _transform, channels, top_of(context.job))]


def _transform(draft: Draft, channels: dict[int, StoredChannel], top: int) -> Delayed:
    outs = [
        draft.array(str(number), draft.plan.mode_layout(top, spin=own.spin))
        for number, own in channels.items()
    ]
    return barrier(
        [_analysis(draft, own, own.taper, top, out) for own, out in zip(channels.values(), outs, strict=True)]
    )


def _analysis(draft: Draft, channel: StoredChannel, taper: Taper, top: int, out: StoredArray) -> Delayed:
    read = partial(_tapered, channel, taper)
    return analysis(draft, read, channel.nside, top, out.put, single=True, spin=channel.spin)


def _tapered(channel: StoredChannel, taper: Taper, pixels: Span) -> np.ndarray:
    return channel.centred(pixels) * taper.at_centres(channel.nside, pixels)


def tapered_large_scales(
    draft: Draft, channels: list[StoredChannel], taper: Taper, top: int
) -> list[Delayed]:
    """For each channel, a task whose result is its alm (part, mode) up to `top`, under any `taper`."""
    found = []
    for own in channels:
        out = draft.scratch(draft.plan.mode_layout(top, spin=own.spin))
        found.append(task(_whole, out, after=_analysis(draft, own, taper, top, out)))
    return found


def _whole(alm: StoredArray) -> np.ndarray:
    return np.atleast_2d(alm[:])


@view(plain_alm(DATA), when=lambda job: not _needs_own(job) and not job.is_cut)
def _uncut(context: Fitting) -> list[Reader]:
    return unguided_alm(context, plain_alm(DATA))


@view(measured_alm(DATA), when=lambda job: not _needs_own(job) and job.is_cut)
def _cut(context: Fitting) -> list[Reader]:
    return measured_alm(DATA)(context).rows


@view(_own_alm, _uncut, _cut)
def large_scales(context: Fitting) -> LargeScales:
    """Of the job's shared channels."""
    job = context.job
    if context.has(_own_alm):
        arrays = (_own_alm(context)[str(number)] for number in job.shared)
        return LargeScales([tuple(p.own(own).span for p in context.parts) for own in arrays], top_of(job))
    made = _cut if context.has(_cut) else _uncut
    parts = list(map(made, context.parts))
    return LargeScales([tuple(part[number] for part in parts) for number in job.shared], job.lmax)
