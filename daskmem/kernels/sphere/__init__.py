"""The HEALPix grid, the order of alm, and the transforms between them."""
