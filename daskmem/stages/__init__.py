"""The method as lazy Dask graphs from store to store. docs/contributing.md has the flow in one picture."""
