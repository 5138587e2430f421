"""Checking the channels' input maps, and copying them to the store."""
