"""Measuring power spectra on a footprint: tapers, pure B, decoupling and errors."""
