"""Tests of a run against itself. They change no result, and may lead to a warning."""
