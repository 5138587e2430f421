"""The channels' alm with the cut filled smoothly.

Diffusion alone leaves each channel's own beam and noise in a hole, and those differences would pass for a
foreground. So it is done again on what is left after taking out a rough CMB, seen through each one's beam.
Once that CMB's weights are known, all of it is linear in the maps.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Product, Reader, barrier, task
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.local.needlets import Needlet, rough_cmb_weights
from daskmem.kernels.spectra.power import cross_power
from daskmem.kernels.sphere.modes import Span, multipoles
from daskmem.stages.channels.alm import plain_alm, unguided_alm
from daskmem.stages.channels.map_set import DATA, MapSet
from daskmem.stages.channels.stored import StoredChannel
from daskmem.stages.coverage import Survey
from daskmem.stages.filling.guided import PREDICTION_NEEDS, continued, prediction_product
from daskmem.stages.filling.passes import Guess, filled_alm
from daskmem.stages.job import Setup
from daskmem.stages.needlets import needlets_at
from daskmem.stages.spectra.cross_spectra import summed_power
from daskmem.stages.stage import Context, Fitting, View, by_part, stage, view

_REFILLS = 2
_FILLED = {"differences": "difference_alm", "given": "other_alm"}
_CONTINUED = {
    "data": "continued_alm/{}",
    "differences": "difference_continued/{}",
    "given": "other_continued/{}",
}


@stage("filling", "filled_alm", DATA.channels, needlets_at, when="is_filled")
def _filled_data(context: Fitting) -> list[Product]:
    """T (channel, mode), and the rough CMB's weights and response (l, channel), of the unguided channels."""
    job, own = context.job, context.job.unguided
    inputs = [DATA.channels(context)[i] for i in own], needlets_at(context, None, own), job.windows[:, own]
    return [context.product("", _fill_and_learn, *inputs, job.cmb_mixing[own], job.single)]


@cache
def _unguided(maps: MapSet) -> View[list[Reader]]:
    plain = plain_alm(maps)

    @maps.stage("transforms", _FILLED, maps.channels, _filled_data, when=_filled_data.when)
    def filled_alike(context: Context) -> list[Product]:
        learnt, channels = _filled_data(context), [maps.channels(context)[i] for i in context.job.unguided]
        inputs = channels, learnt["response"][:], learnt["weights"], context.job.single
        return [context.product("", _fill, *inputs)]

    filled = _filled_data if maps is DATA else filled_alike
    return view(plain, filled)(
        lambda context: unguided_alm(context, filled if context.has(filled) else plain)
    )


def _guided(job: Setup) -> dict[int, Survey]:
    return job.coverage.guided


@stage("filling", "predictions/{}", DATA.channels, _unguided(DATA), *PREDICTION_NEEDS, when=_guided)
def _predictions(context: Fitting) -> list[Product]:
    alm = [_unguided(DATA)(part) for part in context.parts]
    return [
        prediction_product(context, number, DATA.channels(context), alm) for number in _guided(context.job)
    ]


@cache
def alm_of(maps: MapSet) -> View[list[Reader]]:
    """For each channel, the alm of this part that are separated. Other maps are filled as the data were."""
    unguided = _unguided(maps)

    @maps.stage("filling", _CONTINUED, maps.channels, unguided, _predictions, when=_guided)
    def guided(context: Context) -> list[Product]:
        channels, alm = maps.channels(context), [unguided(part) for part in context.parts]
        return [
            context.product(
                number,
                continued,
                [channels[i] for i in survey.channels],
                [[part[i] for i in survey.guides] for part in alm],
                _predictions(context, number)["T"],
                context.job.single,
            )
            for number, survey in _guided(context.job).items()
        ]

    @view(unguided, guided)
    def every_channel(context: Context) -> list[Reader]:
        found: dict[int, Reader] = {}
        for number, survey in _guided(context.job).items():
            found |= zip(survey.channels, context.own(guided(context, number)["T"]).rows(), strict=True)
        return [found.get(number, own) for number, own in enumerate(unguided(context))]

    return every_channel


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
    plan, lmax, spin = draft.plan, len(response) - 1, channels[0].spin
    guesses: list[Guess | None] = [None] * len(channels)
    layout = plan.mode_layout(lmax, spin=spin, channel=len(channels))
    for number in range(_REFILLS):
        draft.steps.progress(number, _REFILLS + 1, "")
        filled_alm(draft, channels, guesses, lmax, alm := draft.scratch(layout), single, with_means=False)
        if learn and number == 0:
            learn(alm)
        cmb = draft.scratch(plan.mode_layout(lmax, spin=spin))
        draft.compute(barrier([task(_average, alm, weights, cmb, modes) for modes in plan.mode_spans(lmax)]))
        guesses = [Guess(cmb.span, lmax, own.copy()) for own in response.T]
        alm.clear()
    draft.steps.progress(_REFILLS, _REFILLS + 1, "")
    filled_alm(draft, channels, guesses, lmax, draft.array("T", layout), single, with_means=True)
    draft.steps.progress(_REFILLS + 1, _REFILLS + 1, "")
    return barrier([])


def diffused_alm(draft: Draft, channels: list[StoredChannel], lmax: int) -> Delayed:
    """T (channel, mode), after diffusion alone."""
    out = draft.array("T", draft.plan.mode_layout(lmax, spin=channels[0].spin, channel=len(channels)))
    filled_alm(draft, channels, [None] * len(channels), lmax, out, single=False, with_means=True)
    return barrier([])


def _weigh(
    bands: list[Needlet], windows: np.ndarray, mixing: np.ndarray, out: StoredArray, spectra: np.ndarray
) -> None:
    out[:] = rough_cmb_weights(bands, spectra, windows, mixing)


def _average(alm: StoredArray, weights: StoredArray, out: StoredArray, modes: Span) -> None:
    cmb = np.sum(alm.span(modes) * weights[:].T[:, multipoles(weights.shape[0] - 1, modes)], axis=-2)
    if cmb.ndim > 1:  # most of B is what leaks from E, and leaving it out of the cut mends that
        cmb[1] = 0
    out.put(modes, cmb)
