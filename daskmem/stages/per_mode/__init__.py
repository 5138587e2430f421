"""The paper's method: w_lm, the prior, and one solve for each mode."""
