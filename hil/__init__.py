"""rf-hil."""
