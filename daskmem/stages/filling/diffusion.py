"""Maps whose cut is filled by diffusion, from ever coarser copies of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Reader, barrier, synthesis, task
from daskmem.engine.keys import key_of
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.diffusion import Holes, grids, with_margin
from daskmem.kernels.sphere.modes import Span, multipoles, spans
from daskmem.kernels.sphere.rings import containing_pixels, overlapping_pixels
from daskmem.stages.channels.stored import StoredChannel


@dataclass(frozen=True)
class Guess:
    """A guess at a channel's sky. It is taken out before the filling, and put back afterwards."""

    alm: Reader
    lmax: int
    response: np.ndarray  # (l), of that channel to those alm

    def add_and_write(self, out: StoredArray, row: int, modes: Span, rest: np.ndarray) -> None:
        out.put(modes, rest + self.alm(modes) * self.response[multipoles(self.lmax, modes)], row)


def filled_alm(
    draft: Draft,
    channels: list[StoredChannel],
    guesses: Sequence[Guess | None],
    lmax: int,
    out: StoredArray,
    single: bool,
    with_means: bool,
) -> None:
    """Write the alm (channel, mode) of the filled maps, and wait for that."""
    written, used, alike = [], list[StoredArray](), dict[str, list[int]]()
    for row, channel in enumerate(channels):
        alike.setdefault(key_of(channel.footprint), []).append(row)
    for rows in alike.values():
        filled, done = _filled_maps(
            draft, [channels[r] for r in rows], [guesses[r] for r in rows], used, single
        )
        for index, row in enumerate(rows):
            guess = guesses[row]
            write = partial(guess.add_and_write, out, row) if guess else partial(out.put, row=row)
            write = partial(channels[row].put_with_mean, write) if with_means else write
            written.append(
                channels[row].analysis(draft, partial(filled.span, row=index), lmax, write, done, single)
            )
    draft.compute(barrier(written))
    for array in used:
        array.clear()


def _filled_maps(
    draft: Draft, channels: list[StoredChannel], skies: list[Any], used: list[StoredArray], single: bool
) -> tuple[StoredArray, Delayed]:
    """Of channels with one footprint, less the guess at each. The scratch arrays are added to `used`."""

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
                synthesis(draft, sky.alm, sky.lmax, window, channel.nside, write, None, single, channel.spin)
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
    out.put(pixels, np.where(channel.footprint.seen(pixels), channel.centred(pixels) - sky, np.nan), row)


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
