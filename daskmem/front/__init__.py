"""What users touch: the run file, the checks, `separate`, the simulator, the report, the command."""
