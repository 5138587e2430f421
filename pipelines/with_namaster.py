"""NaMaster's windows and Gaussian variances, for pipelines/bandpowers.py. It runs in NaMaster's environment.

    python pipelines/with_namaster.py FOLDER

B is purified. The covariance gets the coupled spectra, as NaMaster's improved approximation wants.
"""

import sys
from pathlib import Path

import numpy as np
import pymaster as nmt

folder = Path(sys.argv[1])
given = np.load(folder / "given.npz")
mask, edges, lmax = given["mask"], given["edges"], len(given["TT"]) - 1
ell, none = np.arange(lmax + 1), np.zeros(lmax + 1)
band = np.where((ell >= edges[0]) & (ell < edges[-1]), np.searchsorted(edges, ell, "right") - 1, -1)
bins = nmt.NmtBin(bpws=band, ells=ell, lmax=lmax)
fields = {
    "T": nmt.NmtField(mask, None, spin=0, lmax=lmax, lmax_mask=lmax),
    "P": nmt.NmtField(mask, None, spin=2, lmax=lmax, lmax_mask=lmax, purify_b=True),
}
noise = given["noise"] * (ell > 1)
spectra = {
    "TT": [given["TT"] + noise / 2],
    "TP": [given["TE"], none],
    "PP": [given["EE"] + noise, none, none, given["BB"] + noise],
}
spaces = {key: nmt.NmtWorkspace.from_fields(*(fields[k] for k in key), bins) for key in spectra}
coupled = {key: spaces[key].couple_cell(own) / np.mean(mask**2) for key, own in spectra.items()}
coupled["PT"], found = coupled["TP"], {}
for key, rows in {"TT": {"TT": 0}, "TP": {"TE": 0, "TB": 1}, "PP": {"EE": 0, "EB": 1, "BB": 3}}.items():
    (a, b), space = key, spaces[key]
    shared = nmt.NmtCovarianceWorkspace.from_fields(fields[a], fields[b], fields[a], fields[b])
    spins, size = [2 * (k == "P") for k in 2 * key], len(spectra[key])
    inputs = (coupled[own] for own in (a + a, a + b, b + a, b + b))
    variance = np.diag(nmt.gaussian_covariance(shared, *spins, *inputs, space)).reshape(-1, size)
    for pair, row in rows.items():
        found[f"windows {pair}"] = space.get_bandpower_windows()[row, :, row]
        found[f"variance {pair}"] = variance[:, row]
np.savez(folder / "namaster.npz", **found)
