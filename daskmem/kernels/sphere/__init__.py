"""The HEALPix grid (Gorski et al. 2005), the order of alm, and the transforms between them."""
