"""Cleaning a field with no model of the foregrounds: bands, cells, pooled weights, and what they leave."""
