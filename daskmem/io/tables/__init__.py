"""Small inputs, in text or FITS: beams, bandpasses, spectra and catalogues."""
