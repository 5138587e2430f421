"""Other maps through a finished run."""
