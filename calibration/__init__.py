"""Measuring and fitting mixers, levels and arrays, through the Radio seam."""
