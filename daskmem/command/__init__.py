"""The `daskmem` command."""
