"""Bench files shipped with the package."""
