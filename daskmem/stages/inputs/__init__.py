"""From the channels' maps to their alm and cross-spectra."""
