"""The Radio seam, and the levels and limits around it."""
