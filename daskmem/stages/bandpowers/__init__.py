"""Bandpowers of the fields and the channels, with their windows and covariance."""
