"""Noise: the weight w_lm of each mode, the covariance of Q and U, and what one realisation shows."""
