"""The channels' alm with the cut filled smoothly.

Diffusion alone leaves each channel's own beam and noise in a hole, and those differences would pass for a
foreground. So it is done again on what is left after taking out a rough CMB, seen through each one's beam.
Once that CMB's weights are known, all of it is linear in the maps.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Reader, barrier, task
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.local.needlets import Needlet, rough_cmb_weights
from daskmem.kernels.spectra.power import cross_power
from daskmem.kernels.sphere.modes import Span, multipoles
from daskmem.stages.channels.alm import plain_alm
from daskmem.stages.channels.map_set import DATA, MapSet
from daskmem.stages.channels.stored import StoredChannel
from daskmem.stages.filling.diffusion import RoughCMB, filled_maps
from daskmem.stages.needlets import needlets_at
from daskmem.stages.spectra.cross_spectra import summed_power
from daskmem.stages.stage import Context, Fitting, View, by_part, stage, view

_REFILLS = 2
_FILLED = {"differences": "difference_alm", "given": "other_alm"}


@stage("filling", "filled_alm", DATA.channels, needlets_at, when="is_filled")
def _filled_data(context: Fitting) -> list[Product]:
    """T (channel, mode), and the rough CMB's weights and response (l, channel)."""
    job, inputs = context.job, (DATA.channels(context), needlets_at(context, None))
    return [context.product("", _fill_and_learn, *inputs, job.windows, job.cmb_mixing, job.single)]


@cache
def alm_of(maps: MapSet) -> View[list[Reader]]:
    """For each channel, the alm of this part that are separated. Other maps are filled as the data were."""
    plain = plain_alm(maps)

    @maps.stage("transforms", _FILLED, maps.channels, _filled_data, when=_filled_data.when)
    def filled_alike(context: Context) -> list[Product]:
        learnt = _filled_data(context)
        inputs = maps.channels(context), learnt["response"][:], learnt["weights"], context.job.single
        return [context.product("", _fill, *inputs)]

    filled = _filled_data if maps is DATA else filled_alike
    return view(plain, filled)(
        lambda context: (filled if context.has(filled) else plain).alm(context, context.job.channel_names)
    )


def _fill_and_learn(
    draft: Draft,
    channels: list[StoredChannel],
    bands: list[Needlet],
    windows: np.ndarray,
    mixing: np.ndarray,
    single: bool,
) -> Delayed:
    lmax, layout = len(windows) - 1, whole(ell=len(windows), channel=len(channels))
    weights, response = draft.array("weights", layout), draft.array("response", layout)

    def learn(alm: StoredArray) -> None:
        spectra = summed_power(draft.plan, cross_power, by_part(alm, channels[0].spin)[0].rows(), lmax)
        draft.compute(task(_weigh, bands, windows, mixing, weights, spectra=spectra))

    filled = _fill(draft, channels, windows * mixing, weights, single, learn)
    return task(StoredArray.__setitem__, response, ..., windows * mixing, after=filled)


def _fill(
    draft: Draft,
    channels: list[StoredChannel],
    response: np.ndarray,
    weights: StoredArray,
    single: bool,
    learn: Callable[[StoredArray], None] | None = None,
) -> Delayed:
    """T (channel, mode). `learn` writes the rough CMB's `weights` from the first pass, if need be."""
    plan, lmax, spin, cmb = draft.plan, len(response) - 1, channels[0].spin, None
    layout = plan.mode_layout(lmax, spin=spin, channel=len(channels))
    for number in range(_REFILLS):
        draft.steps.progress(number, _REFILLS + 1, "")
        _one_pass(draft, channels, response, cmb, alm := draft.scratch(layout), single, is_last=False)
        if learn and number == 0:
            learn(alm)
        cmb = draft.scratch(plan.mode_layout(lmax, spin=spin))
        draft.compute(barrier([task(_average, alm, weights, cmb, modes) for modes in plan.mode_spans(lmax)]))
        alm.clear()
    draft.steps.progress(_REFILLS, _REFILLS + 1, "")
    _one_pass(draft, channels, response, cmb, draft.array("T", layout), single, is_last=True)
    draft.steps.progress(_REFILLS + 1, _REFILLS + 1, "")
    return barrier([])


def diffused(draft: Draft, channels: list[StoredChannel], lmax: int) -> Delayed:
    """T (channel, mode), after diffusion alone."""
    out = draft.array("T", draft.plan.mode_layout(lmax, spin=channels[0].spin, channel=len(channels)))
    _one_pass(draft, channels, np.zeros((lmax + 1, len(channels))), None, out, single=False, is_last=True)
    return barrier([])


def _one_pass(
    draft: Draft,
    channels: list[StoredChannel],
    response: np.ndarray,
    cmb: StoredArray | None,
    out: StoredArray,
    single: bool,
    is_last: bool,
) -> None:
    lmax, written = len(response) - 1, []
    used: list[StoredArray] = []
    for nside in sorted({channel.nside for channel in channels}):
        rows = [row for row, channel in enumerate(channels) if channel.nside == nside]
        skies = [RoughCMB(cmb, lmax, response[:, row].copy()) if cmb else None for row in rows]
        filled, done = filled_maps(draft, [channels[row] for row in rows], skies, used, single)
        for index, (row, sky) in enumerate(zip(rows, skies, strict=True)):
            write = partial(sky.add_and_write, out, row) if sky else partial(out.put, row=row)
            write = partial(channels[row].put_with_mean, write) if is_last else write
            read = partial(filled.span, row=index)
            written.append(channels[row].analysis(draft, read, lmax, write, done, single))
    draft.compute(barrier(written))
    for array in used:
        array.clear()


def _weigh(
    bands: list[Needlet], windows: np.ndarray, mixing: np.ndarray, out: StoredArray, spectra: np.ndarray
) -> None:
    out[:] = rough_cmb_weights(bands, spectra, windows, mixing)


def _average(alm: StoredArray, weights: StoredArray, out: StoredArray, modes: Span) -> None:
    cmb = np.sum(alm.span(modes) * weights[:].T[:, multipoles(weights.shape[0] - 1, modes)], axis=-2)
    if cmb.ndim > 1:  # most of B is what leaks from E, and leaving it out of the cut mends that
        cmb[1] = 0
    out.put(modes, cmb)
