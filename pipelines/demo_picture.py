"""Draw the README's picture from the demo's result.

daskmem demo && python pipelines/demo_picture.py daskmem-demo docs/figures/demo.png
"""

import sys

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

import daskmem

result = daskmem.Result(sys.argv[1])
figure = plt.figure(figsize=(10, 6.4))
scale = {"unit": "µK", "min": -300, "max": 300, "cmap": "RdBu_r"}
seen = 1e6 * hp.read_map(f"{result.folder}/sky/sky_100.fits")
hp.mollview(seen, sub=(2, 2, 1), title="100 GHz, one of nine channels", **scale)
hp.mollview(result.map("cmb"), sub=(2, 2, 2), title="CMB, with no model", **scale)
hp.mollview(result.error_map("cmb"), sub=(2, 2, 3), title="Its stated error", unit="µK", min=0, max=8)

ell = np.arange(result.lmax + 1)
to_d, (power, sigma) = ell * (ell + 1) / (2 * np.pi), result.spectrum("cmb")
truth = np.loadtxt(f"{result.folder}/sky/truth/cmb.txt")[:, 1]
centre, found, variance, true = (
    v[1:].reshape(-1, 16).mean(axis=1) for v in (ell, to_d * power, (to_d * sigma) ** 2, to_d * truth)
)
axes = figure.add_axes(
    (0.59, 0.09, 0.38, 0.35), title="CMB spectrum", xlabel=r"$\ell$", ylabel=r"$D_\ell$ [µK$^2$]"
)
axes.plot(centre, true, color="0.3", lw=1, label="input")
axes.errorbar(centre, found, np.sqrt(variance / 16), fmt="o", ms=3, label="recovered")
axes.legend(frameon=False)
figure.savefig(sys.argv[2], dpi=90)
