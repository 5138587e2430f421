"""Power spectra: sums over m, the coupling that a cut brings, and unbiased estimates with errors."""
