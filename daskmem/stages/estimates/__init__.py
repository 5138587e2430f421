"""The spectra and the errors of the fields, whichever separator found them."""
