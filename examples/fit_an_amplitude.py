"""Fit the amplitude of the CMB's EE spectrum to bandpowers.fits. The fit needs only the sacc package."""

import numpy as np
import sacc

import daskmem

# First make the file, and a theory to compare it with.
run = daskmem.simulate("sky", nside=32, instrument="litebird", sky="realistic", stokes="QU")
daskmem.separate(run.replace(spectra={}), "result", report=False)
theory = daskmem.theory_spectrum(run.lmax, "EE")

file = sacc.Sacc.load_fits("result/bandpowers.fits")
_, measured, covariance, rows = file.get_ell_cl("cl_ee", "cmb", "cmb", return_cov=True, return_ind=True)
windows = file.get_bandpower_windows(rows)
expected = theory[windows.values] @ windows.weight

weights = np.linalg.solve(covariance, expected)
amplitude, sigma = weights @ measured / (weights @ expected), (weights @ expected) ** -0.5
print(f"The amplitude of EE is {amplitude:.3f} +- {sigma:.3f}")
