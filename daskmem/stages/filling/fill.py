"""The channels' alm with the cut filled smoothly.

Diffusion alone leaves each channel's own beam and noise in a hole, and those differences would pass for a
foreground. So it is done again on what is left after taking out a rough CMB, seen through each one's beam.
Once that CMB's weights are known, all of it is linear in the maps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.products import Draft, Product
from daskmem.engine.tasks import barrier, task, total
from daskmem.engine.transforms import synthesis
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.local.needlets import Needlet, rough_cmb_weights
from daskmem.kernels.spectra.power import cross_power
from daskmem.kernels.sphere.diffusion import Holes, grids, with_margin
from daskmem.kernels.sphere.modes import Span, multipoles, spans
from daskmem.kernels.sphere.rings import containing_pixels, overlapping_pixels
from daskmem.stages.channels.stored import StoredChannel
from daskmem.stages.context import Context, by_part
from daskmem.stages.footprint.cut import is_filled
from daskmem.stages.noise.needlets import needlets_at

_REFILLS = 2


def filled_alm(context: Context) -> list[Product]:
    """filled_alm: T (channel, mode), and the rough CMB's weights and response (l, channel)."""
    if not is_filled(context):
        return []
    job, channels = context.job, [StoredChannel.of(context, channel) for channel in context.job.channels]
    return [
        Product(
            "filled_alm",
            _fill_and_learn,
            channels,
            needlets_at(context, None),
            job.windows,
            job.cmb_mixing,
            job.single,
        )
    ]


@dataclass(frozen=True)
class _RoughCMB:
    alm: StoredArray
    lmax: int
    response: np.ndarray  # (l), of one channel

    def add_and_write(self, out: StoredArray, row: int, modes: Span, rest: np.ndarray) -> None:
        out.put(modes, rest + self.alm.span(modes) * self.response[multipoles(self.lmax, modes)], row)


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
        alm = by_part(alm, channels[0].spin)[0]
        spectra = total([task(_multiply, alm, lmax, chunks) for chunks in draft.plan.mode_span_groups(lmax)])
        draft.compute(task(_weigh, bands, windows, mixing, weights, spectra=spectra))

    filled = fill(draft, channels, windows * mixing, weights, single, learn)
    return task(StoredArray.__setitem__, response, ..., windows * mixing, after=filled)


def fill(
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
        skies = [_RoughCMB(cmb, lmax, response[:, row].copy()) if cmb else None for row in rows]
        filled, done = _filled_maps(draft, [channels[row] for row in rows], skies, used, single)
        for index, (row, sky) in enumerate(zip(rows, skies, strict=True)):
            write = partial(sky.add_and_write, out, row) if sky else partial(out.put, row=row)
            write = partial(channels[row].put_with_mean, write) if is_last else write
            read = partial(filled.span, row=index)
            written.append(channels[row].analysis(draft, read, lmax, write, done, single))
    draft.compute(barrier(written))
    for array in used:
        array.clear()


def _multiply(alm: StoredArray, lmax: int, chunks: list[Span]) -> np.ndarray:
    return np.sum([cross_power(alm.span(modes), lmax, modes) for modes in chunks], axis=0)


def _weigh(
    bands: list[Needlet], windows: np.ndarray, mixing: np.ndarray, out: StoredArray, spectra: np.ndarray
) -> None:
    out[:] = rough_cmb_weights(bands, spectra, windows, mixing)


def _average(alm: StoredArray, weights: StoredArray, out: StoredArray, modes: Span) -> None:
    cmb = np.sum(alm.span(modes) * weights[:].T[:, multipoles(weights.shape[0] - 1, modes)], axis=-2)
    if cmb.ndim > 1:  # most of B is what leaks from E, and leaving it out of the cut mends that
        cmb[1] = 0
    out.put(modes, cmb)


def _filled_maps(
    draft: Draft, channels: list[StoredChannel], skies: list[Any], used: list[StoredArray], single: bool
) -> tuple[StoredArray, Delayed]:
    """Of channels with one nside, less the rough CMB in each. The scratch arrays are added to `used`."""

    def maps(nside: int) -> StoredArray:
        used.append(
            draft.scratch(draft.plan.map_layout(nside, float, channels[0].spin, channel=len(channels)))
        )
        return used[-1]

    def each(nside: int, after: Any, function: Callable[..., None], *fixed: Any) -> Delayed:
        return barrier([task(function, *fixed, span, after=after) for span in draft.plan.pixel_spans(nside)])

    nsides = grids(channels[0].nside)
    holed, tasks = [maps(nside) for nside in nsides], []
    for row, (channel, sky) in enumerate(zip(channels, skies, strict=True)):
        write = partial(_write_rest, channel, holed[0], row)
        if sky:
            window = sky.response[: channel.top + 1]
            tasks.append(
                synthesis(
                    draft, sky.alm.span, sky.lmax, window, channel.nside, write, None, single, channel.spin
                )
            )
        else:
            tasks.append(each(channel.nside, None, _write_rest, channel, holed[0], row))
    done = barrier(tasks)
    for i in range(1, len(nsides)):
        done = each(nsides[i], done, _coarsen, holed[i - 1], nsides[i - 1], holed[i], nsides[i])
    filled = None
    for i in reversed(range(len(nsides))):
        below, filled = filled, maps(nsides[i])
        done = each(nsides[i], done, _diffuse, holed[i], nsides[i], below, filled)
    assert filled
    return filled, done


def _write_rest(channel: StoredChannel, out: StoredArray, row: int, pixels: Span, sky: Any = 0.0) -> None:
    assert channel.seen
    out.put(pixels, np.where(channel.seen.span(pixels), channel.centred(pixels) - sky, np.nan), row)


def _maps_in(array: StoredArray) -> list[StoredArray]:
    """Q and U are filled as two scalars."""
    return [reduce(StoredArray.at, index, array) for index in np.ndindex(array.shape[:-1])]


def _coarsen(fine: StoredArray, fine_nside: int, out: StoredArray, nside: int, pixels: Span) -> None:
    """The mean of the seen pixels in each; a hole only where there is none."""
    needed, count = overlapping_pixels(nside, pixels, fine_nside), pixels[1] - pixels[0]
    pieces = []
    for start, stop in spans(needed[1] - needed[0], fine.grid.chunks[-1]):
        part = needed[0] + start, needed[0] + stop
        parents = containing_pixels(fine_nside, part, nside) - pixels[0]
        parents[(parents < 0) | (parents >= count) | np.isnan(_maps_in(fine)[0].span(part))] = count
        pieces.append((part, parents.astype(np.int32)))
    seen = sum(np.bincount(parents, minlength=count + 1) for _, parents in pieces)
    for source, target in zip(_maps_in(fine), _maps_in(out), strict=True):
        sums = sum(np.bincount(parents, source.span(part), count + 1) for part, parents in pieces)
        target.put(pixels, (sums / np.where(seen, seen, np.nan))[:count])


def _diffuse(
    holed: StoredArray, nside: int, below: StoredArray | None, out: StoredArray, pixels: Span
) -> None:
    wide, holes = with_margin(nside, pixels), None
    for row, (source, target) in enumerate(zip(_maps_in(holed), _maps_in(out), strict=True)):
        values = source.span(wide)
        holes = holes or Holes.of(np.isnan(values), nside, wide, -(-nside // 2))
        if len(holes.index):
            first, stop = int(holes.parents.min()), int(holes.parents.max()) + 1
            start = (
                _maps_in(below)[row].span((first, stop))[holes.parents - first]
                if below
                else np.nanmean(values)
            )
            holes.fill(values, start)
        target.put(pixels, values[pixels[0] - wide[0] : pixels[1] - wide[0]])
