"""Filter one noisy, cut map with the lazy pieces. Nothing runs until `compute`."""

import numpy as np

import daskmem

nside, lmax = 64, 64
rng = np.random.default_rng(0)
ell = np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])
spectrum = 1 / (np.arange(lmax + 1) + 1.0) ** 3
signal = daskmem.alm_to_map(np.sqrt(spectrum[ell] / 2) * rng.normal(size=2 * len(ell)).view(complex), nside)
seen = np.arange(signal.size) > 2000  # all but a polar cap
data = seen * (signal + rng.normal(size=signal.size))

alm = daskmem.map_to_alm(data[None], lmax)  # (channel, mode)
weights = daskmem.mode_weights(seen[None], lmax)  # the variance is 1 where seen
fields = daskmem.solve_modes(alm, weights, response=np.ones((lmax + 1, 1, 1)), prior=spectrum[:, None, None])
filtered = daskmem.alm_to_map(fields[0], nside)

print(f"error before 1.00, after {(filtered - signal)[seen].std().compute():.2f}")
