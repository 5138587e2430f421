"""The channels' alm at the large scales on which they are compared, under the cut's taper."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Plan, Product, Reader, analysis, barrier, read_rows, task
from daskmem.kernels.sphere.modes import Span, first_mode, mode_count, within
from daskmem.stages.channels.alm import measured_alm, plain_alm
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.channels.stored import StoredChannel
from daskmem.stages.job import AGREEMENT_TOP, Job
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
        return [task(_gather, parts, self.lmax, top, chunks) for parts in self.readers]


def _gather(parts: tuple[Reader, ...], lmax: int, top: int, chunks: list[Span]) -> np.ndarray:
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
    """For each channel, by its number, an array (mode)."""
    return [context.product("", _transform, DATA.channels(context), top_of(context.job))]


def _transform(draft: Draft, channels: list[StoredChannel], top: int) -> Delayed:
    tasks = []
    for number, own in enumerate(channels):
        out = draft.array(str(number), draft.plan.mode_layout(top, spin=own.spin))
        read = partial(_tapered, own)
        tasks.append(analysis(draft, read, own.nside, top, out.put, single=True, spin=own.spin))
    return barrier(tasks)


def _tapered(channel: StoredChannel, pixels: Span) -> np.ndarray:
    return channel.centred(pixels) * channel.taper.at_centres(channel.nside, pixels)


@view(plain_alm(DATA), when=lambda job: not _needs_own(job) and not job.is_cut)
def _uncut(context: Fitting) -> list[Reader]:
    return plain_alm(DATA).alm(context, context.job.channel_names)


@view(measured_alm(DATA), when=lambda job: not _needs_own(job) and job.is_cut)
def _cut(context: Fitting) -> list[Reader]:
    return measured_alm(DATA)(context).rows


@view(_own_alm, _uncut, _cut)
def large_scales(context: Fitting) -> LargeScales:
    job = context.job
    if context.has(_own_alm):
        arrays = (_own_alm(context)[str(number)] for number in range(len(job.channels)))
        return LargeScales([tuple(p.own(own).span for p in context.parts) for own in arrays], top_of(job))
    made = _cut if context.has(_cut) else _uncut
    return LargeScales(list(zip(*map(made, context.parts), strict=True)), job.lmax)
