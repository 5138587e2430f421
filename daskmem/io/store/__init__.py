"""The output folder and its Zarr store."""
