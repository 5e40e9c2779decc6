"""Whole jobs, put together from a bench, a calibration and a network."""
