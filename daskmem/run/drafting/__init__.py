"""A first run file, from the files that a user has."""
