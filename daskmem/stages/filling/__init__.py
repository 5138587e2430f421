"""Filling a cut smoothly, before the maps are transformed."""
