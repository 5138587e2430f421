"""Draw the README's picture from the demo's result.

daskmem demo && python pipelines/demo_picture.py daskmem-demo docs/figures/demo.png
"""

import sys

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

import daskmem

result = daskmem.Result(sys.argv[1])
figure = plt.figure(figsize=(11, 5.2))
scale = {"min": -300, "max": 300, "cmap": "RdBu_r"}
seen = 1e6 * hp.read_map(f"{result.folder}/sky/sky_070.fits")
hp.mollview(seen, sub=(2, 3, 1), title="70 GHz, one of 13 channels (µK)", **scale)
hp.mollview(result.map("cmb"), sub=(2, 3, 2), title="CMB (µK)", **scale)
hp.mollview(result.error_map("cmb"), sub=(2, 3, 3), title="Its stated error (µK)", min=0, max=8)
for place, (name, ghz) in enumerate({"synchrotron": 30, "spinning_dust": 30, "dust": 353}.items(), start=4):
    scale = {"min": 3, "max": 3000, "norm": "log", "cmap": "inferno", "format": "%g"}
    title = f"{name.replace('_', ' ').capitalize()} at {ghz} GHz (µK)"
    hp.mollview(np.maximum(result.map(name), 3), sub=(2, 3, place), title=title, **scale)
figure.savefig(sys.argv[2], dpi=90, bbox_inches="tight")
