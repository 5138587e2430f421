"""w_lm against one ducc0 transform, and MEM against a batched NumPy Wiener solve, on one core.

python benchmarks/kernels.py
"""

from functools import partial

import numpy as np
from measure import best_time, transform_times
from threadpoolctl import threadpool_limits

import daskmem
from daskmem.kernels.per_mode import mem
from daskmem.kernels.per_mode.entropy import Penalty
from daskmem.kernels.sphere.modes import multipoles, spans

NSIDE, LMAX, CHANNELS, FIELDS = 1024, 2560, 9, 8
random = np.random.default_rng(0)


def weigh(maps: np.ndarray) -> None:
    daskmem.mode_weights(maps, LMAX).compute(scheduler="synchronous")


def complex_normal(rows: int, count: int) -> np.ndarray:
    return random.normal(size=(rows, 2 * count)).view(complex) / np.sqrt(2)


def numpy_wiener(data: np.ndarray, weights: np.ndarray, ell: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """h alone. Our kernel also applies L, and returns the residuals."""
    hidden = np.empty((len(ell), FIELDS, 2))
    for start, stop in spans(len(ell), 2048):  # small batches stay in cache, which is NumPy's best
        g = gain[ell[start:stop]]
        weighted = g.mT * weights[:, start:stop].T[:, None]
        parts = np.stack([data[:, start:stop].T.real, data[:, start:stop].T.imag], axis=-1)
        hidden[start:stop] = np.linalg.solve(weighted @ g + np.eye(FIELDS), weighted @ parts)
    return hidden.view(complex)


def main() -> None:
    transform = min(transform_times(NSIDE, LMAX, threads=1))
    different = random.random((CHANNELS, 12 * NSIDE**2), np.float32) + 0.5
    shared = different[:1] * np.arange(1, CHANNELS + 1, dtype=np.float32)[:, None]
    for title, maps in (("nine different noise maps", different), ("nine maps of one pattern", shared)):
        print(f"w_lm from {title}: {best_time(partial(weigh, maps)) / transform:.2f} x one transform")

    # One chunk of modes, as a task has it.
    ell = multipoles(LMAX, (0, 2**17))
    gain = random.normal(size=(LMAX + 1, CHANNELS, FIELDS)) * np.geomspace(1e3, 0.1, FIELDS)
    data = np.einsum("nfc,cn->fn", gain[ell], complex_normal(FIELDS, len(ell)), order="C")
    data += complex_normal(CHANNELS, len(ell))
    weights, identity = random.uniform(0.9, 1.1, data.shape), np.tile(np.eye(FIELDS), (LMAX + 1, 1, 1))
    tables = (table.transpose(1, 2, 0).copy().transpose(2, 0, 1) for table in (gain, identity))  # as in a run
    solve = partial(mem.solve, data, weights, ell, np.zeros(len(ell), bool), *tables, Penalty(4))
    ours, theirs = best_time(solve, 10), best_time(partial(numpy_wiener, data, weights, ell, gain), 10)
    print(f"MEM: {theirs / ours:.2f} x the modes a second of NumPy's Wiener solve")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
