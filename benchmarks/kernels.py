"""w_lm against one ducc0 transform, and MEM against a batched NumPy Wiener solve, on one core.

python benchmarks/kernels.py
"""

from functools import partial

import numpy as np
from measure import best_time, transform_times
from threadpoolctl import threadpool_limits

import daskmem
from daskmem.kernels import mem
from daskmem.kernels.entropy import Penalty
from daskmem.kernels.modes import mode_count, multipoles, spans

NSIDE, LMAX, CHANNELS, FIELDS = 1024, 2560, 9, 8
random = np.random.default_rng(0)


def weigh(maps: np.ndarray) -> None:
    daskmem.mode_weights(maps, LMAX).compute(scheduler="synchronous")


def complex_normal(rows: int, count: int) -> np.ndarray:
    return random.normal(size=(rows, 2 * count)).view(complex) / np.sqrt(2)


def numpy_wiener(data: np.ndarray, weights: np.ndarray, ell: np.ndarray, gain: np.ndarray) -> None:
    for start, stop in spans(len(ell), 2048):  # small batches stay in cache, which is NumPy's best
        g = gain[ell[start:stop]]
        weighted = g.mT * weights[:, start:stop].T[:, None]
        parts = np.stack([data[:, start:stop].T.real, data[:, start:stop].T.imag], axis=-1)
        np.linalg.solve(weighted @ g + np.eye(FIELDS), weighted @ parts)


def main() -> None:
    transform = min(transform_times(NSIDE, LMAX, threads=1))
    different = random.random((CHANNELS, 12 * NSIDE**2), np.float32) + 0.5
    shared = different[:1] * np.arange(1, CHANNELS + 1, dtype=np.float32)[:, None]
    for title, maps in (("nine different noise maps", different), ("nine maps of one pattern", shared)):
        print(f"w_lm from {title}: {best_time(partial(weigh, maps)) / transform:.2f} x one transform")

    ell = multipoles(LMAX, (0, mode_count(LMAX) // 8))
    gain = random.normal(size=(LMAX + 1, CHANNELS, FIELDS)) * np.geomspace(1e3, 0.1, FIELDS)
    data = np.einsum("nfc,cn->fn", gain[ell], complex_normal(FIELDS, len(ell)), order="C")
    data += complex_normal(CHANNELS, len(ell))
    weights, identity = random.uniform(0.9, 1.1, data.shape), np.tile(np.eye(FIELDS), (LMAX + 1, 1, 1))
    ours = best_time(
        lambda: mem.solve(data, weights, ell, np.zeros(len(ell), bool), gain, identity, Penalty(4))
    )
    theirs = best_time(lambda: numpy_wiener(data, weights, ell, gain))
    print(f"MEM: {theirs / ours:.2f} x the modes a second of NumPy's Wiener solve")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
