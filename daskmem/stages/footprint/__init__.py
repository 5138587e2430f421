"""The part of the sky that is seen."""
