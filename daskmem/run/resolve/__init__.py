"""From a Run to a Job: open every file's header, settle units, and build the model."""
