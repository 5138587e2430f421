"""Maximum entropy on needlet coefficients, with priors that vary over the sky. See docs/foregrounds.md.

In one band of l and at one place, the channels' coefficients d have the covariance

    Sigma = diag(n) + sum_k p_k T_k

n is the noise. p_k is the power there of source k, and T_k is the covariance of one unit of it. T_k holds
the source's spectral law, and every way in which that law may be wrong.
"""
