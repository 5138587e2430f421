"""The one cut that the per-mode solve applies to every channel.

Modes are compared across channels, so a hole in one of them would look like a sky with a strange
spectrum, and end up in the CMB. Hence the union of all cuts, drawn at the coarsest channel's nside so
that its edges are the same in every map.
"""

import zlib
from functools import partial

import numpy as np
from dask.delayed import Delayed

from daskmem.engine.graph import Context, Product, Summary, digest, task
from daskmem.io.arrays import StoredArray
from daskmem.io.store import group
from daskmem.kernels.modes import Span
from daskmem.stages.inputs.maps import resample_seen


def cut_path(nside: int) -> str:
    return f"cut/nside{nside}"


def seen_array(context: Context, nside: int) -> StoredArray | None:
    """None on a full sky."""
    return context.store.array(cut_path(nside), "seen") if cut_path(nside) in context.records else None


def cut_key(context: Context) -> str | None:
    """Follows the cut's shape and not its sources, so a new map with the old cut leaves other channels be."""
    record = context.records.get(cut_path(context.job.input_nsides[0]))
    return record.summary["shape"] if record else None


def sky_fraction(context: Context) -> float:
    record = context.records.get(cut_path(context.job.input_nsides[0]))
    return record.summary["sky_fraction"] if record else 1.0


def common_cut(context: Context) -> list[Product]:
    """cut/nside<coarsest>: seen. Nothing if no channel has a cut pixel."""
    paths = {group("maps", channel.name): channel.nside for channel in context.job.channels}
    holed = {path: nside for path, nside in paths.items() if context.summary(path)["seen"] < 12 * nside**2}
    sources = [(context.store.array(path), nside) for path, nside in holed.items()]
    key = digest([context.key(path) for path in holed])
    return [_cut(context, sources, context.job.input_nsides[0], key)] if holed else []


def finer_cuts(context: Context) -> list[Product]:
    """The same cut at the other channels' nsides."""
    coarsest, *finer = context.job.input_nsides
    seen = seen_array(context, coarsest)
    return [_cut(context, [(seen, coarsest)], nside, digest(cut_key(context))) for nside in finer if seen]


def _cut(context: Context, sources: list[tuple[StoredArray, int]], nside: int, key: str) -> Product:
    target = context.store.array(cut_path(nside), "seen")

    def build(ready: Delayed) -> Delayed:
        parts = [
            task(_unite, sources, nside, target, pixels, after=ready) for pixels in context.pixel_spans(nside)
        ]
        return task(_describe, nside, parts=parts)

    return Product(cut_path(nside), key, {"seen": context.map_layout(nside, bool)}, build)


def _seen_in(array: StoredArray, pixels: Span) -> np.ndarray:
    values = array.span(pixels)
    return values if values.dtype == bool else ~np.isnan(values)


def _unite(
    sources: list[tuple[StoredArray, int]], nside: int, target: StoredArray, pixels: Span
) -> tuple[int, int]:
    seen = np.ones(pixels[1] - pixels[0], bool)
    for array, own_nside in sources:
        seen &= resample_seen(partial(_seen_in, array), own_nside, nside, pixels)
    target.put(pixels, seen)
    return int(np.count_nonzero(seen)), zlib.crc32(np.packbits(seen).data)


def _describe(nside: int, parts: list[tuple[int, int]]) -> Summary:
    return {"sky_fraction": sum(count for count, _ in parts) / (12 * nside**2), "shape": digest(nside, parts)}
