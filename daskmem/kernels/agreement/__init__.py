"""Whether the channels hold the same sky. The methods are the project's own (docs/checks.md)."""
