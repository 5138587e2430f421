"""The sky model: units, spectral laws, beams and the mixing matrix. It knows no files and no Dask."""
