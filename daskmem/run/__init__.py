"""The run: its model, its file, and resolving it into a job."""
