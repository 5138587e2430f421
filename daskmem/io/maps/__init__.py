"""HEALPix maps, in FITS files or in memory, a span of pixels at a time."""
