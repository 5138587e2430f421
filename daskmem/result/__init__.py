"""A finished run: the record that its store keeps, what it warns of, and reading it."""
