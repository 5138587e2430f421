"""The paper's method: maximum entropy in each mode, and the fits that set it up."""
