"""Seeded, offline simulations of the sky and the survey of Stolyarov et al."""
