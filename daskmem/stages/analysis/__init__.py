"""The analysis mask, and the channels under its taper. Bandpowers and r are measured from these."""
