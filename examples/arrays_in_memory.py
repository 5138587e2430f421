"""Separate NumPy maps: a made-up CMB and synchrotron, at three frequencies."""

import numpy as np

import daskmem

nside, lmax, sigma = 32, 48, 5.0
rng = np.random.default_rng(0)
ell = np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])  # of each alm, in healpy's order


def random_map(rms: np.ndarray) -> np.ndarray:
    return daskmem.alm_to_map(rms * rng.normal(size=2 * len(ell)).view(complex), nside).compute()


cmb, synchrotron = random_map(50 * (ell > 1) / (ell + 1)), random_map(40 / (ell + 1) ** 1.3)
channels = []
for ghz in (20, 30, 60):
    x = ghz / 56.79
    cmb_in_rj = x**2 * np.exp(x) / np.expm1(x) ** 2
    sky = cmb_in_rj * cmb + (ghz / 30) ** -3.1 * synchrotron + sigma * rng.normal(size=cmb.size)
    noise = np.full(cmb.size, sigma**2)
    channels.append(
        daskmem.Channel(
            name=f"{ghz}", map=sky, variance=noise, unit="uK_RJ", frequency_ghz=ghz, fwhm_arcmin=0
        )
    )

components = [daskmem.Component(kind="cmb"), daskmem.Component(kind="synchrotron", beta=-3.1)]
result = daskmem.separate(
    daskmem.Run(lmax=lmax, channels=channels, components=components, pixel_window=False)
)

print(f"CMB error: stated {result.map_error('cmb'):.2f} uK, real {np.std(result.map('cmb') - cmb):.2f} uK")
