"""The mathematics of daskmem, on plain arrays. Nothing here knows about files, Dask or units.

A channel is one observed frequency map. A field is one map that is solved for, such as the CMB or the
amplitude of the dust. A mode is one (l, m); modes are stored in healpy's order, with m >= 0. In each mode the
data are (Stolyarov et al. 2005, eq. 2)

    d_lm = R_l a_lm + noise

All modules share these symbols and orders of axes. Each channel and each field keeps its own unit, written
[d] and [a].

    symbol  shape                  unit     meaning
    d       (channel, mode)        [d]      the channels' alm, never divided by a beam
    a       (field, mode)          [a]      the fields' alm, with no beam
    R       (l, channel, field)    [d]/[a]  the response: window times mixing matrix
    w       (channel, mode)        1/[d]^2  the weight w_lm, the diagonal of the inverse noise covariance
    N       (l, channel)           [d]^2    the noise power; infinite where a channel has no weight
    D       (l, channel, channel)  [d]^2    the channels' measured cross-spectra
    C       (l, field, field)      [a]^2    the prior covariance of the fields
    L       (l, field, field)      [a]      a factor of the prior, C = L L^T
    h       (field, mode)          1        the hidden variables, a = L h
    G       (l, channel, field)    [d]      R L, the response to h; `gain` in per_mode/ and coupled.py
    sigma   (pixel)                [d]      the rms noise of one channel's pixels
    Omega                          sr       the area of a pixel
    Y       (pixel, mode)          1        the spherical harmonics at the centres of the pixels
    n_l     (l)                    1        the number of modes that are seen, (2 l + 1) f_sky

A channel's window is its beam times its pixel window. The mixing matrix (channel, field) holds the fields'
frequency spectra. In a product of matrices, N and w stand for diagonal matrices and 1 for the identity. A
part is one of T, E and B. A span is a range of indices, (start, stop).

Equation numbers of the main paper follow its preprint. Pages in docs/ describe the project's own methods.

References
----------
    Stolyarov, Hobson, Lasenby and Barreiro (2005), "All-sky component separation in the presence of
        anisotropic noise and dust temperature variations", arXiv:astro-ph/0405494. The main paper.
    Delabrouille et al. (2009), A&A 493, 835. The needlet ILC.
    Garcia-Garcia, Alonso and Bellini (2019), arXiv:1906.11765. The covariance of masked spectra.
    Gorski et al. (2005), ApJ 622, 759. HEALPix.
    Hivon et al. (2002), ApJ 567, 2. The coupling of multipoles by a mask.
    Hobson and Lasenby (1998), MNRAS 298, 905. The entropy of values that may be negative.
    Smith (2006), arXiv:astro-ph/0511629. The pure estimator of B.
"""
