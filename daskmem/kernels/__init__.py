"""Numerics on plain arrays. Nothing here knows files, Dask or units.

Symbols and axis orders, used throughout:

    d   data          (channel, mode)        modes are in healpy's order, m >= 0
    w   weights w_lm  (channel, mode)
    a   fields        (field, mode)
    R   response      (l, channel, field)    window x mixing matrix: d = R a + noise
    C   prior         (l, field, field)      C = L L^T, and a = L h for hidden variables h
    D   cross-spectra (l, channel, channel)
    N   noise power   (l, channel)           infinite where a channel has no weight
"""
