"""Bench files, backends, and the Bench seam that networks and experiments use."""
