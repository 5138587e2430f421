"""Local priors: the laws and powers that are fitted, the solve under them, and its errors."""
