"""Lazy Dask graphs from store to store. Nothing here knows the command line."""
