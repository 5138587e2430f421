"""The pieces of the method on their own, from arrays to lazy Dask arrays.

Maps are RING-ordered along their last axis, and alm in healpy's order along theirs. NumPy and Dask
arrays are both accepted, and nothing is computed until the result is.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from daskmem.base.errors import InputError
from daskmem.base.provenance import code_digest, require_code
from daskmem.engine.tasks import shared
from daskmem.io.maps.healpix_reader import float_type, mark_unseen
from daskmem.kernels.linear import prior_factor
from daskmem.kernels.noise.weights import distinct_patterns, fold_rings, rounding_of, weights_of_modes
from daskmem.kernels.per_mode import mem
from daskmem.kernels.per_mode.entropy import GAUSSIAN_ALPHA, Penalty
from daskmem.kernels.sphere import transforms
from daskmem.kernels.sphere.modes import Span, is_real, lmax_of, modes_of_orders, multipoles, spans
from daskmem.kernels.sphere.ring_ffts import leg_to_pixels, pixels_to_leg
from daskmem.kernels.sphere.rings import nside_of, rings_of
from daskmem.sky.quantities import bare

_BLOCK = 128  # rings, or values of m, in a chunk


def mode_weights(inverse_variance: Any, lmax: int, *, block: int = _BLOCK) -> da.Array:
    """Compute the weight of each mode, `w_lm = sum over pixels of |Y_lm|^2 / variance`.

    Parameters
    ----------
    inverse_variance : array (..., pixel)
        In RING order. Pixels that are 0, NaN or UNSEEN are cut.
    lmax : int
        The highest multipole.
    block : int, default 128
        The number of rings, or of values of m, in a chunk.

    Returns
    -------
    dask.array.Array (..., mode)
        In healpy's order of alm.
    """
    maps, nside, leading = _ring_chunks(inverse_variance, block)
    rings = spans(4 * nside - 1, block)
    chunks = (maps.chunks[0], _lengths(rings))
    sums = maps.map_blocks(_checked(_sum_rings), nside, rings, chunks=chunks, meta=_meta(float)).rechunk(-1)
    modes = _mode_chunks(lmax, block)
    rounding = rounding_of([float_type(maps.dtype)])
    positions, chunks = da.arange(len(modes), chunks=1)[None], ((len(maps),), _lengths(modes))
    weights = da.map_blocks(
        _checked(_weigh), positions, sums, lmax, modes, rounding, chunks=chunks, meta=_meta(float)
    )
    return weights.reshape(*leading, -1)


def map_to_alm(maps: Any, lmax: int, *, block: int = _BLOCK) -> da.Array:
    """Transform scalar maps to alm lazily, as `healpy.map2alm` does with `iter=0`.

    Parameters
    ----------
    maps : array (..., pixel)
        In RING order. NaN and UNSEEN count as 0.
    lmax : int
        The highest multipole.
    block : int, default 128
        The number of rings, or of values of m, in a chunk.

    Returns
    -------
    dask.array.Array (..., mode)
        In healpy's order.
    """
    maps, nside, leading = _ring_chunks(maps, block)
    rings, orders, modes = spans(4 * nside - 1, block), spans(lmax + 1, block), _mode_chunks(lmax, block)
    chunks = (maps.chunks[0], _lengths(rings), (lmax + 1,))
    leg = maps.map_blocks(
        _checked(_to_leg), nside, lmax, rings, chunks=chunks, new_axis=2, meta=_meta(complex, 3)
    )
    leg = leg.rechunk((1, -1, block)).swapaxes(1, 2)
    alm = _rows_to_flat(_to_alm, leg, modes, complex, nside, lmax, orders)
    return alm.reshape(*leading, -1)


def alm_to_map(alm: Any, nside: int, *, block: int = _BLOCK) -> da.Array:
    """Transform alm to scalar maps lazily.

    Parameters
    ----------
    alm : array (..., mode)
        In healpy's order.
    nside : int
        That of the maps.
    block : int, default 128
        The number of rings, or of values of m, in a chunk.

    Returns
    -------
    dask.array.Array (..., pixel)
        In RING order.
    """
    alm = _lazy(alm)
    lmax, leading = _lmax(alm), alm.shape[:-1]
    if nside < 1:
        raise InputError(f"nside must be at least 1, not {nside}")
    rings, orders = spans(4 * nside - 1, block), spans(lmax + 1, block)
    alm = alm.reshape(-1, alm.shape[-1]).rechunk((1, _lengths(_mode_chunks(lmax, block))))
    chunks = (alm.chunks[0], _lengths(orders), (4 * nside - 1,))
    leg = alm.map_blocks(
        _checked(_from_alm), nside, lmax, orders, chunks=chunks, new_axis=2, meta=_meta(complex, 3)
    )
    leg = leg.rechunk((1, -1, block)).swapaxes(1, 2)
    pixels = [rings_of(nside).pixels_of(span) for span in rings]
    return _rows_to_flat(_from_leg, leg, pixels, float, nside, rings).reshape(*leading, -1)


def solve_modes(
    data: Any,
    weights: Any,
    response: np.ndarray,
    prior: np.ndarray,
    *,
    method: str = "mem",
    alpha: float = GAUSSIAN_ALPHA,
    block: int = _BLOCK,
) -> da.Array:
    """Solve each mode for the fields lazily, by maximum entropy or the Wiener filter.

    Parameters
    ----------
    data : array (channel, mode)
        The channels' alm.
    weights : array (channel, mode)
        Their w_lm, as from `mode_weights`.
    response : array (l, channel, field)
        Each channel's window times the mixing matrix.
    prior : array (l, field, field)
        The fields' covariance.
    method : {"mem", "wiener"}, default "mem"
        Maximum entropy, or its linear limit.
    alpha : float, default 4
        The weight of the entropy. At 4, faint modes come out as from the Wiener filter.
    block : int, default 128
        The number of rings, or of values of m, in a chunk.

    Returns
    -------
    dask.array.Array (field, mode)
        The fields' alm. Computing them raises `InputError` if a mode does not converge.
    """
    data, response, prior = _lazy(data), np.asarray(bare(response), float), np.asarray(bare(prior), float)
    lmax, fields = _lmax(data), response.shape[-1]
    if (
        data.ndim != 2
        or response.shape != (lmax + 1, len(data), fields)
        or prior.shape != (lmax + 1, fields, fields)
    ):
        raise InputError(
            f"the shapes do not fit: data {data.shape} must be (channel, mode), response {response.shape} "
            f"(l, channel, field) and prior {prior.shape} (l, field, field), with l from 0 to {lmax}"
        )
    if method not in ("mem", "wiener") or not alpha > 0:
        raise InputError(f'method must be "mem" or "wiener" and alpha positive, not {method!r} and {alpha}')
    modes, factor = _mode_chunks(lmax, block), prior_factor(prior)
    chunks = (len(data), _lengths(modes))
    data, weights = data.rechunk(chunks), da.broadcast_to(_lazy(weights), data.shape).rechunk(chunks)
    tables, penalty = shared((response @ factor, factor)), Penalty.of(method, alpha)
    return da.map_blocks(
        _checked(_solve),
        data,
        weights,
        lmax,
        modes,
        penalty,
        tables=tables,
        chunks=(fields, chunks[1]),
        meta=_meta(complex),
    )


def _checked(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """The same, but refusing to run on a worker that has another daskmem."""
    return partial(_on_block, code_digest(), function)


def _on_block(
    code: str, function: Callable[..., Any], *inputs: Any, block_id: Any = None, **named: Any
) -> Any:
    require_code(code)
    return function(*inputs, block_id=block_id, **named)


def _lazy(array: Any) -> da.Array:
    """Unlike da.asarray, this does not read a NumPy array in order to name it."""
    if isinstance(array := bare(array), np.ndarray):
        return da.from_array(array, chunks=-1, name=False, asarray=False)
    return da.asarray(array)


def _meta(dtype: type, ndim: int = 2) -> np.ndarray:
    return np.empty((0,) * ndim, dtype)


def _lengths(pieces: list[Span]) -> tuple[int, ...]:
    return tuple(stop - start for start, stop in pieces)


def _mode_chunks(lmax: int, block: int) -> list[Span]:
    if lmax < 0:
        raise InputError(f"lmax must not be negative, as {lmax} is")
    return [modes_of_orders(lmax, orders) for orders in spans(lmax + 1, block)]


def _lmax(alm: da.Array) -> int:
    if alm.ndim == 0 or (lmax := lmax_of(alm.shape[-1])) is None:
        raise InputError(
            f"an array of shape {alm.shape} is not alm, which have (lmax + 1)(lmax + 2) / 2 modes"
        )
    return lmax


def _ring_chunks(maps: Any, block: int) -> tuple[da.Array, int, tuple[int, ...]]:
    """The maps as (map, pixel) in chunks of whole rings; their nside; and their leading shape."""
    maps = _lazy(maps)
    if maps.ndim == 0 or (nside := nside_of(maps.shape[-1])) is None:
        raise InputError(f"an array of shape {maps.shape} is not a HEALPix map, which has 12 nside^2 pixels")
    pixels = [rings_of(nside).pixels_of(rings) for rings in spans(4 * nside - 1, block)]
    return maps.reshape(-1, maps.shape[-1]).rechunk((1, _lengths(pixels))), nside, maps.shape[:-1]


def _rows_to_flat(
    function: Callable[..., np.ndarray], leg: da.Array, pieces: list[Span], dtype: type, *fixed: Any
) -> da.Array:
    return leg.map_blocks(
        _checked(function), *fixed, chunks=(leg.chunks[0], _lengths(pieces)), drop_axis=2, meta=_meta(dtype)
    )


def _zero_filled(values: np.ndarray) -> np.ndarray:
    values = mark_unseen(np.ma.filled(values.astype(float_type(values.dtype)), np.nan))
    return np.nan_to_num(values, copy=False) if np.isnan(values.min()) else values


# Dask passes each of these its chunk's position as `block_id`.


def _sum_rings(maps: np.ndarray, nside: int, rings: list[Span], block_id: Any = None) -> np.ndarray:
    span, geometry, values = rings[block_id[1]], rings_of(nside), _zero_filled(maps)
    if values.min() < 0:
        raise InputError("an inverse variance is negative")
    return geometry.sums(values, geometry.pixels_of(span)[0])[:, slice(*span)]


def _weigh(
    position: np.ndarray, sums: np.ndarray, lmax: int, modes: list[Span], rounding: float, block_id: Any
) -> np.ndarray:
    patterns, index, scale = distinct_patterns(fold_rings(sums), rounding)
    weights = weights_of_modes(patterns, lmax, modes[position.item()])[index]
    weights *= scale[:, None]
    return weights


def _to_leg(maps: np.ndarray, nside: int, lmax: int, rings: list[Span], block_id: Any = None) -> np.ndarray:
    span = rings[block_id[1]]
    leg = np.empty((span[1] - span[0], lmax + 1), complex)
    pixels_to_leg(_zero_filled(maps[0]), nside, span, leg)
    return leg[None]


def _to_alm(leg: np.ndarray, nside: int, lmax: int, orders: list[Span], block_id: Any = None) -> np.ndarray:
    return transforms.leg_to_alm(leg[0].T, nside, lmax, lmax, orders[block_id[1]])[None]


def _from_alm(alm: np.ndarray, nside: int, lmax: int, orders: list[Span], block_id: Any = None) -> np.ndarray:
    return transforms.alm_to_leg(
        alm[0].astype(complex, copy=False), nside, lmax, lmax, orders[block_id[1]]
    ).T[None]


def _from_leg(leg: np.ndarray, nside: int, rings: list[Span], block_id: Any = None) -> np.ndarray:
    return leg_to_pixels(leg[0], nside, rings[block_id[1]])[None]


def _solve(
    data: np.ndarray,
    weights: np.ndarray,
    lmax: int,
    modes: list[Span],
    penalty: Penalty,
    tables: Any,
    block_id: Any = None,
) -> np.ndarray:
    span = modes[block_id[1]]
    gain, factor = tables
    solved = mem.solve(data, weights, multipoles(lmax, span), is_real(lmax, span), gain, factor, penalty)
    if solved.unconverged:
        raise InputError(f"{solved.unconverged} modes did not converge; are the data and the weights finite?")
    return solved.fields
