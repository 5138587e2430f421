"""Whether the channels hold the same sky, and what is done about one that does not."""
