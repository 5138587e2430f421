"""The posterior of r from the B cross-spectra of all channels. See docs/tensors.md."""
