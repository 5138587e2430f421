"""Sets of stored maps, one for each channel, and their alm and cross-spectra."""
