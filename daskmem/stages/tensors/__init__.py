"""The posterior of r."""
