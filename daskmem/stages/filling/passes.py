"""One pass of filling: each map less a guess at it is diffused into its cut, and then transformed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskmem.engine import Draft, Reader, barrier, synthesis, task
from daskmem.engine.keys import key_of
from daskmem.io.store.arrays import StoredArray
from daskmem.kernels.sphere.modes import Span, multipoles
from daskmem.stages.channels.stored import StoredChannel
from daskmem.stages.diffusion import diffused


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
    only_edges: bool = False,
) -> None:
    """Write the alm (channel, mode) of the filled maps, and wait for that. See `diffused`."""
    written, used, alike = [], list[StoredArray](), dict[str, list[int]]()
    for row, channel in enumerate(channels):
        alike.setdefault(key_of(channel.footprint), []).append(row)
    for rows in alike.values():
        filled, done = _filled_maps(
            draft, [channels[r] for r in rows], [guesses[r] for r in rows], used, single, only_edges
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
    draft: Draft,
    channels: list[StoredChannel],
    skies: list[Any],
    used: list[StoredArray],
    single: bool,
    only_edges: bool,
) -> tuple[StoredArray, Delayed]:
    """Of channels with one footprint, less the guess at each. The scratch arrays are added to `used`."""

    plan, nside, spin, tasks = draft.plan, channels[0].nside, channels[0].spin, []
    used.append(
        holed := draft.scratch(
            plan.map_layout(nside, np.float32 if single else float, spin, channel=len(channels))
        )
    )
    for row, (channel, sky) in enumerate(zip(channels, skies, strict=True)):
        if sky:
            window, write = sky.response[: channel.top + 1], partial(_write_rest, channel, holed, row)
            tasks.append(synthesis(draft, sky.alm, sky.lmax, window, nside, write, None, single, spin))
        else:
            tasks += [task(_write_rest, channel, holed, row, pixels) for pixels in plan.pixel_spans(nside)]
    return diffused(draft, holed, barrier(tasks), used, only_edges)


def _write_rest(channel: StoredChannel, out: StoredArray, row: int, pixels: Span, sky: Any = 0.0) -> None:
    out.put(pixels, np.where(channel.footprint.seen(pixels), channel.centred(pixels) - sky, np.nan), row)
