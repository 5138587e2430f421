"""HEALPix FITS, tables, and the Zarr store. Nothing here knows the method."""
