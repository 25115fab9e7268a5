"""Arguments, progress and exit codes; no mathematics."""
